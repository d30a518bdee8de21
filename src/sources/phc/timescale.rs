//! Notices a PTP clock that reads UTC, where TAI is expected. Durations are in seconds.
//!
//! A hypervisor's clock keeps UTC, and a NIC's starts as a copy of the host's and stays so until
//! ptp4l has locked. Taking TAI-UTC off such a clock would serve a time that is 37 s wrong.

use crate::time::nic_clock::CrossStamp;

/// The names in sysfs of the clocks that a hypervisor keeps on UTC.
const UTC_CLOCKS: [&str; 3] = ["KVM virtual PTP", "hyperv", "ptp_vmw"];
/// A clock that is up to this far behind the host's is nearer to UTC than to TAI.
const MAX_HOST_LEAD: f64 = 600.0;
/// A change of this much between two readings is a step of the clock.
const MIN_STEP: f64 = 1.0;

pub fn is_hypervisor_clock(clock_name: &str) -> bool {
    UTC_CLOCKS.contains(&clock_name)
}

#[derive(Default)]
pub struct UtcWatch {
    /// The last reading, if the clock looked like UTC then.
    suspect: Option<CrossStamp>,
}

impl UtcWatch {
    /// `ahead_of_host` is how far the reading is ahead of the host's clock. A clock that has looked
    /// like UTC stays suspect until it is stepped or looks like TAI, since the host's may be set.
    pub fn looks_like_utc(
        &mut self,
        reading: &CrossStamp,
        ahead_of_host: f64,
        tai_offset: i32,
    ) -> bool {
        let tai_offset = f64::from(tai_offset);
        let is_near_utc = (-MAX_HOST_LEAD..tai_offset / 2.0).contains(&ahead_of_host);
        let is_near_tai = (ahead_of_host - tai_offset).abs() < tai_offset / 2.0;
        let is_unchanged = self.suspect.is_some_and(|last| {
            (reading.nic.since(last.nic) - reading.raw.since(last.raw)).abs() < MIN_STEP
        });
        let is_suspect = is_near_utc || (is_unchanged && !is_near_tai);
        self.suspect = is_suspect.then_some(*reading);
        is_suspect
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Stamp;

    #[test]
    fn a_copy_of_the_hosts_clock_is_suspect_until_it_is_set() {
        let mut watch = UtcWatch::default();
        let mut looks_like_utc = |raw, nic, ahead_of_host| {
            let reading = CrossStamp {
                raw: Stamp::from_parts(raw, 0),
                nic: Stamp::from_parts(nic, 0),
                uncertainty: 0.0,
            };
            watch.looks_like_utc(&reading, ahead_of_host, 37)
        };
        assert!(looks_like_utc(1, 101, 0.2));
        // The host's clock is set an hour on, and the card's is not.
        assert!(looks_like_utc(2, 102, -3600.0));
        assert!(!looks_like_utc(3, 3740, 37.0));
    }
}
