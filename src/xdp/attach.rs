//! Attaches a program natively or generically, and explains a refusal.

use std::io;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};

use super::facts::NicFacts;
use super::mode::{Refusals, XdpMode};
use crate::sys::bpf::{AttachMode, Program};

/// The largest MTU that every driver with native XDP accepts.
const ORDINARY_MTU: u32 = 1500;
const DETACH_CHECKS: u32 = 20;
const DETACH_PAUSE: Duration = Duration::from_millis(50);

/// Attaches `program` as `mode` needs. If the driver refuses it, this notes why in `refusals` and
/// gives nothing, and the mode is to be chosen again.
pub fn attach(
    program: &mut Program,
    facts: &NicFacts,
    mode: XdpMode,
    refusals: &mut Refusals,
) -> Result<Option<AttachMode>> {
    let place = if mode.is_native() {
        AttachMode::Native
    } else {
        AttachMode::Generic
    };
    let Err(error) = program.attach(facts.link.index, place) else {
        return Ok(Some(place));
    };
    if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
        return Err(anyhow!(
            "another XDP program is attached; stop its owner (`ip link` shows it)"
        ));
    }
    if place == AttachMode::Generic {
        return Err(Error::from(error).context("the XDP program could not be attached"));
    }
    refusals.native = Some(explain_refusal(facts, &error));
    Ok(None)
}

/// Detaches a native program and attaches it again, which makes the driver set its rings up anew.
pub fn attach_anew(program: &mut Program, interface: u32) -> Result<()> {
    program.detach();
    let mut result = program.attach(interface, AttachMode::Native);
    // Older kernels release a link from a work queue.
    for _ in 0..DETACH_CHECKS {
        if result.is_ok() {
            break;
        }
        sleep(DETACH_PAUSE);
        result = program.attach(interface, AttachMode::Native);
    }
    result.context("the XDP program could not be attached again")
}

/// A BPF link carries no message from the driver, so the likeliest cause is named.
fn explain_refusal(facts: &NicFacts, error: &io::Error) -> String {
    let refusal = format!("its driver, {}, refused native XDP ({error})", facts.driver);
    if facts.link.mtu > ORDINARY_MTU {
        format!("{refusal}, perhaps for its MTU of {}", facts.link.mtu)
    } else {
        format!("{refusal}; `dmesg` may say why")
    }
}

/// Explains why the kernel would not load a program.
pub fn explain_load_error(error: &Error) -> String {
    format!(
        "the kernel refused the XDP program ({error:#}); it needs Linux 6.1 or later, and \
         TOCKD_LOG=debug shows more"
    )
}
