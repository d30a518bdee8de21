//! Judges from a queue's counters, four times a second, whether it still receives and sends.
//!
//! It counts the supervisor's rounds and not seconds, so that a pause of the whole process
//! blames no queue.

use std::fmt;

use crate::sys::xsk::XskStatistics;

/// The rounds without progress after which a queue is given up: a second.
const STUCK_ROUNDS: u32 = 4;
/// The rounds that a driver is given to refill its ring. virtio-net retries twice a second.
const STARVED_ROUNDS: u32 = 8;
/// The replies that the kernel may throw away in a row, as it does when a link flaps.
const REFUSED_REPLIES: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// XDP has requests for the worker, and the worker takes none.
    Stalled,
    /// The driver does not take the replies.
    NotSending,
    /// The driver has no frames to receive into, which in zero copy makes the host deaf.
    Starved,
    /// The kernel reports an error on the socket.
    Broken,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stalled => "is not drained by its worker",
            Self::NotSending => "does not send its replies",
            Self::Starved => "is starved of receive buffers",
            Self::Broken => "has lost its AF_XDP socket",
        })
    }
}

/// What a worker last said of one queue. The counts are since its socket was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueueReport {
    /// Goes up with each report, so that an old one can be told.
    pub sequence: u64,
    /// The requests that the worker has taken.
    pub received: u64,
    pub socket: XskStatistics,
    pub is_broken: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Observation {
    /// The requests that XDP has steered to this queue or dropped for want of room.
    pub offered: u64,
    pub report: QueueReport,
    pub has_carrier: bool,
}

#[derive(Default)]
pub struct QueueHealth {
    is_zero_copy: bool,
    last: Observation,
    /// `offered`, when the worker last took a request.
    offered_at_progress: u64,
    /// `refused`, when a reply was last sent.
    refused_at_progress: u64,
    rounds_stalled: u32,
    rounds_not_sending: u32,
    rounds_starved: u32,
}

impl QueueHealth {
    /// `offered` is XDP's count as the socket is opened, since that count outlives sockets.
    pub fn new(is_zero_copy: bool, offered: u64) -> Self {
        Self {
            is_zero_copy,
            offered_at_progress: offered,
            ..Self::default()
        }
    }

    pub fn judge(&mut self, now: Observation) -> Option<Fault> {
        let before = std::mem::replace(&mut self.last, now).report;
        let socket = now.report.socket;
        let has_received = now.report.received != before.received;
        // Without a carrier a driver rightly neither sends nor refills.
        if has_received || !now.has_carrier {
            self.offered_at_progress = now.offered;
        }
        count_round(
            &mut self.rounds_stalled,
            now.offered != self.offered_at_progress,
        );

        // An old report says nothing of the rings: the worker itself may be what is stuck.
        if now.report.sequence != before.sequence {
            let is_excused = socket.sent != before.socket.sent || !now.has_carrier;
            if is_excused {
                self.refused_at_progress = socket.refused;
            }
            let refused = socket.refused.saturating_sub(self.refused_at_progress);
            let owes_replies = socket.waiting > 0 || refused >= REFUSED_REPLIES;
            count_round(&mut self.rounds_not_sending, owes_replies && !is_excused);

            // Neither sign is enough alone. ice counts an empty fill ring whenever it asks for no
            // frames, and stmmac and virtio-net can leave the flag set on a full ring.
            let lacks_frames = socket.fill_ring_empty != before.socket.fill_ring_empty
                && socket.is_receiver_asleep
                && !has_received;
            let is_starved = self.is_zero_copy && now.has_carrier && lacks_frames;
            count_round(&mut self.rounds_starved, is_starved);
        }

        if now.report.is_broken {
            Some(Fault::Broken)
        } else if self.rounds_not_sending >= STUCK_ROUNDS {
            Some(Fault::NotSending)
        } else if self.rounds_starved >= STARVED_ROUNDS {
            Some(Fault::Starved)
        } else if self.rounds_stalled > STUCK_ROUNDS {
            // One round later, since a worker that cannot send also stops taking requests.
            Some(Fault::Stalled)
        } else {
            None
        }
    }
}

fn count_round(rounds: &mut u32, is_bad: bool) {
    *rounds = if is_bad { *rounds + 1 } else { 0 };
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first fault in five seconds of a zero-copy queue, and the round in which it is found.
    fn first_fault(each_round: impl Fn(&mut Observation)) -> Option<(u32, Fault)> {
        let mut health = QueueHealth::new(true, 1000);
        let mut now = Observation {
            offered: 1000,
            has_carrier: true,
            ..Observation::default()
        };
        (1..=20).find_map(|round| {
            now.report.sequence += 1;
            each_round(&mut now);
            Some((round, health.judge(now)?))
        })
    }

    #[test]
    fn an_idle_queue_and_an_overloaded_one_are_both_healthy() {
        assert_eq!(first_fault(|_| ()), None);
        let overloaded = first_fault(|now| {
            now.offered += 1_000_000;
            now.report.received += 10;
            now.report.socket.sent += 10;
            now.report.socket.waiting = 100;
        });
        assert_eq!(overloaded, None);
    }

    #[test]
    fn requests_that_never_reach_the_worker_are_a_stall() {
        assert_eq!(
            first_fault(|now| now.offered = 1001),
            Some((5, Fault::Stalled))
        );
        let stuck_in_mid_reply = first_fault(|now| {
            now.offered += 1;
            now.report.sequence = 1;
            now.report.socket.waiting = 1;
        });
        assert_eq!(stuck_in_mid_reply, Some((5, Fault::Stalled)));
    }

    #[test]
    fn replies_that_wait_or_are_thrown_away_are_a_fault_only_with_a_carrier() {
        let waits = |now: &mut Observation| now.report.socket.waiting = 1;
        assert_eq!(first_fault(waits), Some((4, Fault::NotSending)));
        let thrown_away = first_fault(|now| now.report.socket.refused += 16);
        assert_eq!(thrown_away, Some((4, Fault::NotSending)));
        assert_eq!(first_fault(|now| now.report.socket.refused = 3), None);
        let unplugged = first_fault(|now| {
            waits(now);
            now.has_carrier = false;
        });
        assert_eq!(unplugged, None);
    }

    #[test]
    fn a_driver_that_stays_without_frames_is_starved() {
        let starved = first_fault(|now| {
            now.report.socket.is_receiver_asleep = true;
            now.report.socket.fill_ring_empty += 1;
        });
        assert_eq!(starved, Some((8, Fault::Starved)));
        let stale_flag = first_fault(|now| now.report.socket.is_receiver_asleep = true);
        assert_eq!(stale_flag, None);
        let asks_for_no_frames = first_fault(|now| now.report.socket.fill_ring_empty += 1);
        assert_eq!(asks_for_no_frames, None);
    }
}
