//! Chooses the user to run as and the capabilities to keep, and then gives up the rest.

use anyhow::{Context, Result, ensure};
use caps::Capability::{self, *};
use nix::unistd::Uid;

use crate::config::Settings;
use crate::sys::privileges::{self, Account};
use crate::sys::seccomp;

/// Nothing if the server is to stay the user that it is.
pub fn account(settings: &Settings) -> Result<Option<Account>> {
    let can_switch = privileges::has(CAP_SETUID) && privileges::has(CAP_SETGID);
    let account = match &settings.user {
        Some(name) => Some(Account::find(name).with_context(|| {
            format!("there is no user {name}; make one with `useradd --system {name}`")
        })?),
        None if !Uid::effective().is_root() => None,
        None => {
            let account = Account::find("tockd")
                .or_else(|| Account::find("nobody"))
                .filter(|_| can_switch);
            if account.is_none() {
                log::warn!(
                    "staying root, without its capabilities, since there is no user tockd or nobody to become, or no right to"
                );
            }
            account
        }
    };
    let account = account.filter(|account| account.user.uid != Uid::effective());
    ensure!(
        account.is_none() || can_switch,
        "changing user needs root; start as root, or remove the user setting"
    );
    Ok(account)
}

/// What the supervisor needs to follow changes. The threads that face the network keep nothing.
fn needed(settings: &Settings, has_cards: bool) -> Vec<Capability> {
    let uses_xdp = !settings.interface.is_empty();
    let reasons = [
        (CAP_BPF, uses_xdp),
        (CAP_NET_RAW, uses_xdp),
        (CAP_IPC_LOCK, uses_xdp),
        (
            CAP_NET_ADMIN,
            has_cards || (uses_xdp && settings.workers.busy_poll),
        ),
        (CAP_SYS_TIME, settings.clock.steer_host),
    ];
    reasons
        .into_iter()
        .filter_map(|(capability, is_needed)| is_needed.then_some(capability))
        .collect()
}

/// To be called before any thread is started.
pub fn confine(settings: &Settings, account: Option<&Account>, has_cards: bool) -> Result<()> {
    let kept = needed(settings, has_cards);
    if privileges::has(CAP_SETPCAP) {
        privileges::keep_only_in_bounding_set(&kept);
    }
    account.map_or(Ok(()), Account::assume)?;
    privileges::keep_only(&kept)?;
    seccomp::confine_server(!settings.interface.is_empty())
        .context("cannot apply the seccomp filter")
}
