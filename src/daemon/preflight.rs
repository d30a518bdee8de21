//! The checks of the host that `tockd serve` makes before it changes anything. `tockd check` makes
//! the same ones.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use caps::Capability::CAP_SYS_TIME;

use super::{confinement, recorder};
use crate::config::Settings;
use crate::host::{files, state};
use crate::sys::privileges;

/// systemd makes this file when it is the init of a container.
const CONTAINER_MARK: &str = "/run/systemd/container";

/// Whether the host's clock is to be steered, but is a container's and so its host's to keep.
pub fn is_clock_out_of_reach(settings: &Settings) -> bool {
    settings.clock.steer_host
        && !privileges::has(CAP_SYS_TIME)
        && Path::new(CONTAINER_MARK).exists()
}

pub const CLOCK_OUT_OF_REACH: &str =
    "clock.steer_host has no effect in this container, which may not set the clock";

/// The result of each check.
pub fn checks(settings: &Settings) -> Vec<Result<()>> {
    let state_dir = &settings.state_dir;
    let needs_state = *state_dir != Settings::default().state_dir;
    vec![
        may_steer(settings),
        confinement::account(settings).map(drop),
        if needs_state {
            state::verify(state_dir)
        } else {
            Ok(())
        },
        settings.record.as_deref().map_or(Ok(()), may_record),
    ]
}

fn may_steer(settings: &Settings) -> Result<()> {
    ensure!(
        !settings.clock.steer_host
            || privileges::has(CAP_SYS_TIME)
            || is_clock_out_of_reach(settings),
        "clock.steer_host needs CAP_SYS_TIME; grant it, or start as root"
    );
    Ok(())
}

/// A trace gets a new name if its own is taken, so only its folder matters.
fn may_record(path: &Path) -> Result<()> {
    let name = recorder::unused_name(path)?;
    files::require_writable(&name).with_context(|| format!("cannot record to {}", path.display()))
}
