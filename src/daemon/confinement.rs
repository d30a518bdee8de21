//! Chooses the user to run as and the capabilities to keep, and then gives up the rest.

use anyhow::{Context, Result, ensure};
use caps::Capability::{self, *};
use nix::unistd::Uid;

use crate::config::Settings;
use crate::sys::privileges::{self, Account};
use crate::sys::seccomp;

/// The account to switch to, or `None` if the server is to stay the user that it is.
pub fn account(settings: &Settings) -> Result<Option<Account>> {
    let can_switch = privileges::has(CAP_SETUID) && privileges::has(CAP_SETGID);
    let account = match &settings.user {
        Some(name) => Some(Account::find(name).with_context(|| {
            format!("there is no user {name}; make one with `useradd --system {name}`")
        })?),
        None if !Uid::effective().is_root() => None,
        None => Account::find("tockd")
            .or_else(|| Account::find("nobody"))
            .filter(|_| can_switch),
    };
    let account = account.filter(|account| account.user.uid != Uid::effective());
    ensure!(
        account.is_none() || can_switch,
        "changing user needs root; start as root, or remove the user setting"
    );
    Ok(account)
}

/// The capabilities that the supervisor needs in order to follow changes. The threads that face the
/// network keep none.
fn needed_capabilities(settings: &Settings, has_timestamping_nics: bool) -> Vec<Capability> {
    let uses_xdp = !settings.interface.is_empty();
    let mut needed = Vec::new();
    if uses_xdp {
        needed.extend([CAP_BPF, CAP_NET_RAW, CAP_IPC_LOCK]);
    }
    if has_timestamping_nics || (uses_xdp && settings.workers.busy_poll) {
        needed.push(CAP_NET_ADMIN);
    }
    if settings.clock.steer_host {
        needed.push(CAP_SYS_TIME);
    }
    needed
}

/// Drops privileges and applies the seccomp filter. It must be called before any thread is started,
/// since each thread has capabilities of its own.
pub fn confine(
    settings: &Settings,
    account: Option<&Account>,
    has_timestamping_nics: bool,
) -> Result<()> {
    let kept = needed_capabilities(settings, has_timestamping_nics);
    if privileges::has(CAP_SETPCAP) {
        privileges::keep_only_in_bounding_set(&kept);
    }
    if let Some(account) = account {
        account.switch_to()?;
    } else if settings.user.is_none() && Uid::effective().is_root() {
        log::warn!(
            "staying root, without its capabilities, since there is no user tockd or nobody to \
             become, or no right to"
        );
    }
    privileges::keep_only(&kept)?;
    seccomp::confine_server(!settings.interface.is_empty())
        .context("cannot apply the seccomp filter")
}
