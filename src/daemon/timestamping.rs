//! Finds each NIC's PTP hardware clock, switches its timestamping on, and keeps it on.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::config::{Hardware, Settings};
use crate::host::logging::WarnOnce;
use crate::responder::arrival::WireCorrection;
use crate::shared::timestamping::TimestampingNic;
use crate::sources::phc::{self, Phc};
use crate::sys::netlink;
use crate::sys::nic::{NTP_FILTERS, Nic, PTP_FILTERS, TimestampConfig};
use crate::sys::opener::{Access, Opener};
use crate::workers::ServedInterface;

/// Programming resets some NICs, so the wait before it is done again doubles from the first of
/// these to the second. That also ends a tug of war with another program.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// A change of link this soon after we have programmed a NIC is taken to be our own doing.
const OWN_RESET: Duration = Duration::from_secs(15);

pub const ONLY_PTP_IS_STAMPED: &str =
    "the card stamps nothing but PTP; ptp.enabled = true lets clients send NTP over PTP";

/// A NIC that is to give hardware timestamps.
pub struct Candidate {
    pub nic: Nic,
    /// Its PTP hardware clock, if it has one.
    pub clock: Option<PathBuf>,
}

pub fn candidates(settings: &Settings) -> Result<Vec<Candidate>> {
    let mut found = Vec::new();
    for name in settings.timestamping_interfaces() {
        let nic = Nic::find(&name)?;
        let named_clock = settings.timestamps.phc.clone();
        let clock = named_clock.or_else(|| nic.clock_device());
        found.push(Candidate { nic, clock });
    }
    Ok(found)
}

/// Whether a NIC with these settings timestamps our requests, and our replies when asked to.
fn is_sufficient(config: TimestampConfig, is_ptp_only: bool) -> bool {
    let filters = if is_ptp_only {
        PTP_FILTERS
    } else {
        NTP_FILTERS
    };
    filters.contains(&config.rx_filter) && config.tx_type != libc::HWTSTAMP_TX_OFF
}

/// Widens the NIC's settings to timestamp all that it can, and takes nothing that ptp4l asked for.
fn widen(nic: &Nic, current: TimestampConfig) -> io::Result<()> {
    let with_filter = |rx_filter| TimestampConfig {
        tx_type: current.tx_type.max(libc::HWTSTAMP_TX_ON),
        rx_filter,
        ..current
    };
    if let Some(filter) = nic.ptp_only_filter() {
        return nic.set_timestamp_config(with_filter(filter));
    }
    let result = nic.set_timestamp_config(with_filter(libc::HWTSTAMP_FILTER_ALL));
    // The NTP filter would shut out PTP, so it is only for a NIC that nobody else is using.
    if result.is_err() && current.rx_filter == libc::HWTSTAMP_FILTER_NONE {
        let narrower = nic.set_timestamp_config(with_filter(libc::HWTSTAMP_FILTER_NTP_ALL));
        return narrower.or(result);
    }
    result
}

/// Decides when a NIC must be programmed again. bnxt reopens its NIC for every SIOCSHWTSTAMP, which
/// is itself a change of link, so programming at each change of link would never end.
struct Programming {
    /// What the NIC reported after we last programmed it, which is the most that it will give.
    accepted: Option<TimestampConfig>,
    last: Instant,
    wait: Duration,
    carrier_changes: Option<u32>,
    is_ptp_only: bool,
}

impl Programming {
    fn new(accepted: Option<TimestampConfig>, is_ptp_only: bool, now: Instant) -> Self {
        Self {
            accepted: accepted.filter(|config| config.rx_filter != libc::HWTSTAMP_FILTER_NONE),
            last: now,
            wait: FIRST_WAIT,
            carrier_changes: None,
            is_ptp_only,
        }
    }

    /// `current` is nothing if the driver cannot report its settings.
    fn is_due(
        &mut self,
        current: Option<TimestampConfig>,
        carrier_changes: u32,
        now: Instant,
    ) -> bool {
        if self.carrier_changes.is_none() || now - self.last < OWN_RESET {
            self.carrier_changes = Some(carrier_changes);
        }
        let is_lost = match current {
            Some(config) => {
                !is_sufficient(config, self.is_ptp_only) && Some(config) != self.accepted
            }
            None => self.carrier_changes != Some(carrier_changes),
        };
        is_lost && now - self.last >= self.wait
    }

    fn note_programmed(&mut self, accepted: Option<TimestampConfig>, now: Instant) {
        let has_held_well = now - self.last > 4 * self.wait.max(OWN_RESET);
        let wait = if has_held_well {
            FIRST_WAIT
        } else {
            (2 * self.wait).min(LONGEST_WAIT)
        };
        *self = Self {
            wait,
            ..Self::new(accepted, self.is_ptp_only, now)
        };
    }
}

struct Managed {
    shared: TimestampingNic,
    programming: Programming,
    warning: WarnOnce,
}

/// The NICs that have been asked for hardware timestamps.
pub struct Timestamping(Vec<Managed>);

impl Timestamping {
    /// Must follow the attaching of XDP, which resets some NICs. Their clocks go into `clocks`.
    pub fn enable(
        settings: &Settings,
        opener: &Opener,
        interfaces: &[ServedInterface],
        clocks: &mut Vec<Phc>,
    ) -> Result<Self> {
        let mut managed = Vec::new();
        for Candidate { nic, clock } in candidates(settings)? {
            let name = nic.name.clone();
            let is_ptp_only = nic.ptp_only_filter().is_some();
            match switch_on(&nic, clock, is_ptp_only, settings, opener) {
                Ok(path) => {
                    log::info!("{name}: asked for hardware stamps, by {}", path.display());
                    if is_ptp_only {
                        log::info!("{name}: the card stamps only NTP over PTP");
                    } else {
                        warn_if_hidden_from_xdp(&nic, interfaces);
                    }
                    let accepted = nic.timestamp_config();
                    let mut shared =
                        TimestampingNic::new(nic, phc::entry(clocks, &path).map.clone());
                    shared.is_ptp_only = is_ptp_only;
                    managed.push(Managed {
                        programming: Programming::new(accepted, is_ptp_only, Instant::now()),
                        shared,
                        warning: WarnOnce::default(),
                    });
                }
                Err(error) if settings.timestamps.hardware == Hardware::Required => {
                    return Err(anyhow!(
                        "{name}: {error:#}; set timestamps.hardware = \"auto\" to do without"
                    ));
                }
                Err(error) if settings.timestamps.phc.is_some() => {
                    return Err(error.context("timestamps.phc"));
                }
                Err(error) => log::info!("{name}: using software stamps, since {error:#}"),
            }
        }
        let mut timestamping = Self(managed);
        timestamping.review(settings);
        Ok(timestamping)
    }

    pub fn nics(&self) -> Vec<TimestampingNic> {
        self.0.iter().map(|one| one.shared.clone()).collect()
    }

    /// Follows each NIC's speed and configured latencies, and programs again one that has lost its
    /// settings to a reset or to another program.
    pub fn review(&mut self, settings: &Settings) {
        if self.0.is_empty() {
            return;
        }
        let links = netlink::links().unwrap_or_default();
        for one in &mut self.0 {
            let nic = &one.shared.nic;
            one.shared.set_correction(WireCorrection {
                receive_latency: settings.timestamps.receive_latency.nanos(&nic.name),
                transmit_latency: settings.timestamps.transmit_latency.nanos(&nic.name),
                ..WireCorrection::for_speed(nic.megabits_per_second())
            });
            // A device that only stands in front of the NIC, as a VLAN may, has nothing to program.
            let link = links.iter().find(|link| link.index == nic.index);
            let Some(link) = link.filter(|_| nic.clock_device().is_some()) else {
                continue;
            };
            let current = nic.timestamp_config();
            let now = Instant::now();
            if one.programming.is_due(current, link.carrier_changes, now) {
                let result = widen(nic, current.unwrap_or_default());
                let accepted = nic.timestamp_config().filter(|_| result.is_ok());
                one.programming.note_programmed(accepted, now);
                let result = result.with_context(|| nic.name.clone());
                one.warning
                    .ok_or_warn("cannot renew hardware stamping", result);
            }
        }
    }
}

/// Gives the path of the NIC's clock.
fn switch_on(
    nic: &Nic,
    clock: Option<PathBuf>,
    is_ptp_only: bool,
    settings: &Settings,
    opener: &Opener,
) -> Result<PathBuf> {
    let path = clock.context("the card has no PTP clock")?;
    phc::open(opener, &path, Access::Read)?;
    ensure!(!is_ptp_only || settings.ptp.enabled, ONLY_PTP_IS_STAMPED);
    let current = nic.timestamp_config().unwrap_or_default();
    if is_sufficient(current, is_ptp_only) {
        return Ok(path);
    }
    let Err(error) = widen(nic, current) else {
        return Ok(path);
    };
    // A clock that is named by hand may timestamp for a device in front of it, which has no switch.
    if settings.timestamps.phc.is_some() && error.raw_os_error() == Some(libc::EOPNOTSUPP) {
        return Ok(path);
    }
    Err(anyhow!("the card will not stamp every packet ({error})"))
}

fn warn_if_hidden_from_xdp(nic: &Nic, interfaces: &[ServedInterface]) {
    for interface in interfaces {
        if let Some(cause) = &interface.unreadable_timestamps
            && interface.nic.index == nic.index
            && interface.uses_xdp()
        {
            log::warn!(
                "{}: {cause}; for hardware stamps, move it from interface to timestamps.interface",
                nic.name
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(rx_filter: u32) -> Option<TimestampConfig> {
        Some(TimestampConfig {
            flags: 0,
            tx_type: libc::HWTSTAMP_TX_ON,
            rx_filter,
        })
    }

    /// How often a NIC is programmed again in a day, if programming it always bounces its link.
    /// It reports `reported`, and its cable is pulled once, after an hour.
    fn programmings_in_a_day(
        accepted: Option<TimestampConfig>,
        reported: Option<TimestampConfig>,
    ) -> u32 {
        let start = Instant::now();
        let mut programming = Programming::new(accepted, false, start);
        let mut count = 0;
        for second in 0..86_400 {
            let now = start + Duration::from_secs(second);
            let bounces = count + u32::from(second > 3) + u32::from(second > 3600);
            if programming.is_due(reported, 2 * bounces, now) {
                programming.note_programmed(accepted, now);
                count += 1;
            }
        }
        count
    }

    #[test]
    fn a_nic_whose_settings_are_right_is_never_programmed_again() {
        let all = config(libc::HWTSTAMP_FILTER_ALL);
        assert_eq!(programmings_in_a_day(all, all), 0);
        let its_own_word_for_all = config(libc::HWTSTAMP_FILTER_SOME);
        assert_eq!(
            programmings_in_a_day(its_own_word_for_all, its_own_word_for_all),
            0
        );
    }

    #[test]
    fn a_nic_that_cannot_report_is_programmed_once_for_a_bounce_that_was_not_ours() {
        assert_eq!(programmings_in_a_day(None, None), 1);
    }

    #[test]
    fn a_nic_that_keeps_losing_its_settings_is_programmed_ever_more_rarely() {
        let all = config(libc::HWTSTAMP_FILTER_ALL);
        let count = programmings_in_a_day(all, config(libc::HWTSTAMP_FILTER_PTP_V2_EVENT));
        assert!((24..40).contains(&count), "{count}");
    }
}
