//! The `server`, `pool` and `peer` lines, which the two dialects write much alike.

use std::fmt::Write;

use anyhow::{Result, ensure};

use super::words::Words;
use crate::config::values::Host;

/// Options that only tune the other daemon's own algorithms.
const TUNING_FLAGS: [&str; 7] = [
    "iburst",
    "burst",
    "xleave",
    "offline",
    "auto_offline",
    "preempt",
    "copy",
];
const TUNING_OPTIONS: [&str; 13] = [
    "version",
    "presend",
    "polltarget",
    "minsamples",
    "maxsamples",
    "filter",
    "maxdelay",
    "maxdelayratio",
    "maxdelaydevratio",
    "maxdelayquant",
    "mindelay",
    "maxunreach",
    "extfield",
];
/// The poll exponents that tockd has. chrony also polls faster than once a second.
const POLL_EXPONENTS: std::ops::RangeInclusive<i32> = 0..=17;
const MAX_POOL_SIZE: u32 = 16;
const WATCH: &str = ",watch";

/// Which servers may be followed. The others are only watched.
#[derive(Clone, Copy, PartialEq)]
pub enum Followed {
    Any,
    Authenticated,
}

/// The specification of the source. `words` are those after the directive.
pub fn spec(directive: &str, words: &mut Words<'_>, followed: Followed) -> Result<String> {
    let is_ipv4 = words.leading("-4") | words.flag("ipv4");
    let is_ipv6 = words.leading("-6") | words.flag("ipv6");
    let mut host: Host = words.next()?.parse()?;
    ensure!(
        !words.flag("autokey"),
        "Autokey is not supported; use nts or a key"
    );
    let uses_nts = words.flag("nts");
    let port = words.number(if uses_nts { "ntsport" } else { "port" })?;
    host.port = port.or(host.port);

    let is_peer = directive == "peer";
    let mut spec = format!("{}:{host}", if is_peer { "peer" } else { "ntp" });
    if directive == "pool" {
        let size: u32 = words.number("maxsources")?.unwrap_or(4);
        write!(spec, ",pool={}", size.clamp(1, MAX_POOL_SIZE))?;
    }
    let mut is_authenticated = uses_nts;
    if !uses_nts && let Some(key) = words.value("key") {
        is_authenticated = true;
        write!(spec, ",key={key}")?;
    }
    let mut least = *POLL_EXPONENTS.start();
    for name in ["minpoll", "maxpoll"] {
        if let Some(exponent) = words.number::<i32>(name)? {
            least = exponent.clamp(least, *POLL_EXPONENTS.end());
            write!(spec, ",{name}={least}")?;
        }
    }
    for (is_set, option) in [(uses_nts, ",nts"), (is_ipv4, ",ipv4"), (is_ipv6, ",ipv6")] {
        if is_set {
            spec.push_str(option);
        }
    }
    words.ignore(&TUNING_FLAGS, &TUNING_OPTIONS);
    let role = role(words);
    let may_be_followed = is_authenticated || followed == Followed::Any;
    Ok(spec + if may_be_followed { role } else { WATCH })
}

/// The source option that stands for `noselect` or `prefer`, with its comma.
pub fn role(words: &mut Words<'_>) -> &'static str {
    match (words.flag("noselect"), words.flag("prefer")) {
        (true, _) => WATCH,
        (false, true) => ",prefer",
        (false, false) => "",
    }
}
