//! Chooses the best believable receive timestamp for each packet, and corrects a NIC's timestamps
//! to the instants that NTP means.

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use super::Policy;
use crate::protocol::kernel::{Counts, FCS_LENGTH};
use crate::stats::{Outcome, StampKind, TallyWords};
use crate::time::nic_clock::NicMap;
use crate::time::{NANOS, Nic, Raw, Stamp, nanos};

/// A software timestamp that is older than this, or in the future, is broken.
const MAX_PLAUSIBLE_AGE: i64 = 20 * NANOS;
/// How far after the software timestamp a hardware one may seem to lie, in seconds, beyond the
/// uncertainty of the NIC's clock. It cannot really be later, so this only allows for noise.
const LEAD_ALLOWANCE: f64 = 10e-6;
/// A PHY's transmit timestamp is fetched over a slow bus by a kernel thread, which tries once a
/// tick.
const MAX_COLLECTION_LAG: i64 = 30_000_000;

/// What turns a NIC's timestamp into NTP's. A NIC timestamps the start of a frame, somewhere
/// inside itself. NTP's transmit time is the start of the frame on the wire, and its receive time
/// is the end, so that both directions of a store-and-forward path take equally long.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct WireCorrection {
    /// A byte's time on the wire, as a 48.16 number; zero if the link's speed is unknown.
    pub nanos_per_byte: i64,
    /// How long after the wire the NIC timestamps an arriving frame, in nanoseconds.
    pub receive_latency: i64,
    /// How long before the wire the NIC timestamps a departing frame, in nanoseconds.
    pub transmit_latency: i64,
}

impl WireCorrection {
    pub fn for_speed(megabits_per_second: Option<u32>) -> Self {
        let speed = i64::from(megabits_per_second.unwrap_or(0));
        Self {
            nanos_per_byte: (8_000i64 << 16).checked_div(speed).unwrap_or(0),
            ..Self::default()
        }
    }

    #[inline]
    pub fn nanos_on_wire(&self, bytes: usize) -> i64 {
        (bytes as i64 * self.nanos_per_byte) >> 16
    }
}

/// When a packet arrived, as its age at some instant, and who timestamped it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Age {
    pub nanos: i64,
    pub stamp: StampKind,
}

/// What is known of one NIC's hardware timestamps during one batch. The default is for a NIC that
/// was not asked for any.
#[derive(Clone, Copy, Default)]
pub struct NicTimestamps {
    /// Nothing while the NIC's clock cannot be followed.
    pub map: Option<NicMap>,
    pub correction: WireCorrection,
    /// How long before the software timestamp a believable hardware one can lie, in nanoseconds.
    pub max_lag: i64,
    /// How long after it, likewise.
    pub max_lead: i64,
    /// Whether a request without one is to be dropped.
    pub is_required: bool,
}

impl NicTimestamps {
    pub fn new(map: &NicMap, correction: WireCorrection, policy: &Policy, now: Stamp<Raw>) -> Self {
        Self {
            map: Some(*map).filter(|map| map.is_current(now)),
            correction,
            max_lag: policy.max_lag_nanos,
            max_lead: nanos(LEAD_ALLOWANCE + 2.0 * map.uncertainty),
            is_required: policy.needs_hardware,
        }
    }

    /// The NIC's timestamp on our clock, if it has one that agrees with `software`.
    #[inline]
    fn believe(&self, stamp: Stamp<Nic>, software: Stamp<Raw>) -> Option<Stamp<Raw>> {
        // Drivers give zero for a packet that has no timestamp.
        if stamp.nanos() == 0 {
            return None;
        }
        let at = self.map?.to_raw(stamp);
        let lag = software.nanos_since(at);
        (-self.max_lead..=self.max_lag).contains(&lag).then_some(at)
    }

    /// When a frame began to leave, by a transmit timestamp that was collected at `now`.
    pub fn departure(&self, stamp: Stamp<Nic>, now: Stamp<Raw>) -> Option<Stamp<Raw>> {
        let patient = Self {
            max_lag: self.max_lag.max(MAX_COLLECTION_LAG),
            ..*self
        };
        let at = patient.believe(stamp, now)?.min(now);
        Some(at.plus_nanos(self.correction.transmit_latency))
    }

    /// How long before `now` a request arrived. `software` is the same by the kernel's timestamp,
    /// and `frame_length` is of the Ethernet frame without its FCS.
    #[inline(always)]
    pub fn age(
        &self,
        software: Option<Age>,
        hardware: Stamp<Nic>,
        frame_length: usize,
        now: Stamp<Raw>,
    ) -> Result<Age, Outcome> {
        let software = software
            .filter(|age| (0..MAX_PLAUSIBLE_AGE).contains(&age.nanos))
            .unwrap_or(Age {
                nanos: 0,
                stamp: StampKind::Worker,
            });
        // This test spares packets without a hardware timestamp the arithmetic.
        if hardware.nanos() != 0
            && let seen = now.plus_nanos(-software.nanos)
            && let Some(start) = self.believe(hardware, seen)
        {
            let on_wire = self
                .correction
                .nanos_on_wire(frame_length + FCS_LENGTH as usize);
            let end = start.plus_nanos(on_wire - self.correction.receive_latency);
            // Software cannot have seen the frame before its end.
            return Ok(Age {
                nanos: now.nanos_since(end.min(seen)),
                stamp: StampKind::Hardware,
            });
        }
        if self.is_required {
            Err(Outcome::NoHardwareStamp)
        } else {
            Ok(software)
        }
    }
}

/// How many requests came with a usable hardware timestamp, and how many without.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StampCounts {
    pub hardware: u64,
    pub missed: u64,
}

impl StampCounts {
    /// Of all the requests that a tally has counted.
    pub fn of(words: &TallyWords) -> Self {
        let read = |array: usize, index: usize| words[array / 8 + index].load(Relaxed);
        let stamped_by = |kind: StampKind| read(offset_of!(Counts, stamps), kind as usize);
        let dropped = read(
            offset_of!(Counts, outcomes),
            Outcome::NoHardwareStamp as usize,
        );
        let software = [StampKind::Xdp, StampKind::Socket, StampKind::Worker].map(stamped_by);
        Self {
            hardware: stamped_by(StampKind::Hardware),
            missed: software.iter().sum::<u64>() + dropped,
        }
    }

    pub fn add(&mut self, more: Self) {
        self.hardware += more.hardware;
        self.missed += more.missed;
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            hardware: self.hardware.saturating_sub(earlier.hardware),
            missed: self.missed.saturating_sub(earlier.missed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::responder::tests::policy;
    use crate::time::nic_clock::tests::track;

    /// The NIC's clock is this far ahead of ours.
    const OFFSET: i64 = 37 * NANOS;
    const NOW: i64 = 2 * NANOS;

    fn nic(correction: WireCorrection, settings: &[&str]) -> NicTimestamps {
        let map = track(0..9, |tick| OFFSET + tick * NANOS / 4);
        NicTimestamps::new(&map, correction, &policy(settings), Stamp::new(NOW))
    }

    fn age(
        nic: &NicTimestamps,
        software: i64,
        hardware: i64,
        length: usize,
    ) -> Result<(i64, StampKind), Outcome> {
        let software = Age {
            nanos: NOW - software,
            stamp: StampKind::Xdp,
        };
        let age = nic.age(
            Some(software),
            Stamp::new(hardware),
            length,
            Stamp::new(NOW),
        )?;
        Ok((age.nanos, age.stamp))
    }

    #[test]
    fn each_bad_stamp_falls_back_to_the_next_best() {
        let usual = nic(WireCorrection::default(), &[]);
        let good = age(&usual, NOW - 100, OFFSET + NOW - 900, 90);
        assert_eq!(good, Ok((900, StampKind::Hardware)));
        let future = OFFSET + NOW + 1_000_000;
        for missing_frozen_or_wild in [0, OFFSET + NANOS, future, NOW, i64::MAX, i64::MIN] {
            let found = age(&usual, NOW - 100, missing_frozen_or_wild, 90);
            assert_eq!(found, Ok((100, StampKind::Xdp)));
        }
        for decades_off in [NOW - 1_600_000_000 * NANOS, NOW + NANOS] {
            assert_eq!(age(&usual, decades_off, 0, 90), Ok((0, StampKind::Worker)));
        }
        let required = ["timestamps.interface=eth0", "timestamps.hardware=required"];
        let strict = nic(WireCorrection::default(), &required);
        assert_eq!(
            age(&strict, NOW - 100, 0, 90),
            Err(Outcome::NoHardwareStamp)
        );
    }

    #[test]
    fn a_transmit_timestamp_may_be_collected_as_late_as_a_phy_gives_it() {
        let nic = nic(WireCorrection::default(), &[]);
        let collected_after = |nanos: i64| {
            let left = nic.departure(Stamp::new(OFFSET + NOW - nanos), Stamp::new(NOW))?;
            Some(NOW - left.nanos())
        };
        // Two ticks of a kernel at 100 Hz.
        assert_eq!(collected_after(20_000_000), Some(20_000_000));
        assert_eq!(collected_after(NANOS / 5), None);
    }

    #[test]
    fn a_receive_timestamp_moves_to_the_end_of_the_frame() {
        let started = OFFSET + NOW - 100_000;
        for (speed, length, on_wire) in [
            (Some(100), 90, 7520),
            (Some(1000), 90, 752),
            (Some(1000), 270, 2192),
            (Some(10_000), 90, 75),
            (None, 90, 0),
        ] {
            let nic = nic(WireCorrection::for_speed(speed), &[]);
            let found = age(&nic, NOW - 100, started, length);
            assert_eq!(found, Ok((100_000 - on_wire, StampKind::Hardware)));
        }
        // A link that is faster than it says cannot move the end past the software timestamp.
        let slow = nic(WireCorrection::for_speed(Some(1)), &[]);
        let found = age(&slow, NOW - 100, started, 90);
        assert_eq!(found, Ok((100, StampKind::Hardware)));
    }

    #[test]
    fn fixed_latencies_move_arrivals_back_and_departures_on() {
        let correction = WireCorrection {
            nanos_per_byte: 0,
            receive_latency: 448,
            transmit_latency: 178,
        };
        let nic = nic(correction, &[]);
        let stamp = OFFSET + NOW - 5000;
        assert_eq!(age(&nic, NOW, stamp, 90), Ok((5448, StampKind::Hardware)));
        let left = nic.departure(Stamp::new(stamp), Stamp::new(NOW));
        assert_eq!(left, Some(Stamp::new(NOW - 5000 + 178)));
    }
}
