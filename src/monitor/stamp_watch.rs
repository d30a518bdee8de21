//! Notices, for each NIC apart, when its hardware timestamps stop coming.

use std::time::{Duration, Instant};

use crate::responder::arrival::StampCounts;
use crate::shared::counters::{CounterRegistry, ReplyPath};
use crate::shared::timestamping::TimestampingNic;

/// This many requests in a row without a hardware timestamp show that a NIC has stopped giving
/// them.
const MISSED_IN_A_ROW: u64 = 16;
/// How long a miss counts against the server's health. An unhealthy server is sent no requests, so
/// it cannot wait for one with a timestamp in order to recover.
const RECENT: Duration = Duration::from_secs(10);

/// The counts of all the paths by which a NIC's requests are answered.
pub fn counts_of(nic: &TimestampingNic, counters: &CounterRegistry) -> StampCounts {
    let mut counts = nic.counts();
    for entry in counters.all() {
        if entry.path == ReplyPath::Kernel && entry.worker == nic.nic.name && !nic.is_ptp_only {
            for tally in entry.tallies() {
                counts.add(StampCounts::of(tally));
            }
        }
    }
    counts
}

#[derive(Default)]
pub struct StampWatch {
    counts: StampCounts,
    missed_in_a_row: u64,
    last_miss: Option<Instant>,
}

impl StampWatch {
    pub fn observe(&mut self, counts: StampCounts, now: Instant) {
        let new = counts.since(self.counts);
        self.counts = counts;
        if new.hardware > 0 {
            self.missed_in_a_row = 0;
        } else {
            self.missed_in_a_row += new.missed;
        }
        if new.missed > 0 {
            self.last_miss = Some(now);
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.missed_in_a_row >= MISSED_IN_A_ROW
    }

    pub fn is_missing_now(&self, now: Instant) -> bool {
        self.has_stopped() && self.last_miss.is_some_and(|at| now - at < RECENT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::{Outcome, StampKind};
    use crate::sys::nic::Nic;
    use crate::time::nic_clock::NicMap;
    use crate::time::seqlock::seqlock;

    #[test]
    fn a_good_nic_does_not_hide_a_bad_one() {
        let counters = CounterRegistry::default();
        let now = Instant::now();
        let has_stopped = [StampKind::Hardware, StampKind::Xdp].map(|stamp| {
            let name = format!("{stamp:?}");
            let nic = TimestampingNic::new(Nic { name, index: 1 }, seqlock(NicMap::default()).1);
            let tally = counters.add_worker(ReplyPath::Xdp, 0);
            for _ in 0..MISSED_IN_A_ROW {
                tally.count_reply(Outcome::Time, 4, stamp, 1000);
            }
            nic.add_counts(
                StampCounts::of(tally.words()),
                crate::protocol::ptp::Transport::Udp,
            );
            let mut watch = StampWatch::default();
            watch.observe(counts_of(&nic, &counters), now);
            assert!(!watch.is_missing_now(now + RECENT));
            watch.has_stopped()
        });
        assert_eq!(has_stopped, [false, true]);
    }
}
