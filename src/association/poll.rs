//! When to send: the burst, the reachability register and the adaptive interval.

use crate::config::source::Source;
use crate::time::{Raw, Stamp};

const BURST: u8 = 6;
const BURST_INTERVAL: f64 = 2.0;
/// Quiet samples in a row that double the interval; an unquiet one takes two away.
const PATIENCE: i32 = 8;

pub struct Poll {
    pub exponent: i8,
    least: i8,
    most: i8,
    may_burst: bool,
    burst_left: u8,
    /// One bit for each of the last eight polls that got usable time.
    pub reach: u8,
    pub unanswered: u32,
    counter: i32,
    last_sent: Option<Stamp<Raw>>,
}

impl Poll {
    pub fn new(spec: &Source) -> Self {
        Self {
            exponent: spec.min_poll,
            least: spec.min_poll,
            most: spec.max_poll,
            may_burst: spec.burst,
            burst_left: if spec.burst { BURST } else { 0 },
            reach: 0,
            unanswered: 0,
            counter: 0,
            last_sent: None,
        }
    }

    pub fn interval(&self) -> f64 {
        2f64.powi(self.exponent.into())
    }

    /// Seconds until the next packet is due. `peer_exponent` is a symmetric peer's own interval.
    pub fn wait(&self, now: Stamp<Raw>, peer_exponent: Option<i8>) -> f64 {
        let exponent = peer_exponent.map_or(self.exponent, |theirs| {
            theirs.clamp(self.least, self.exponent)
        });
        let interval = 2f64.powi(exponent.into()).min(if self.burst_left > 0 {
            BURST_INTERVAL
        } else {
            f64::MAX
        });
        self.last_sent
            .map_or(0.0, |last| (interval - now.since(last)).max(0.0))
    }

    pub fn sent(&mut self, now: Stamp<Raw>) {
        self.last_sent = Some(now);
        self.burst_left = self.burst_left.saturating_sub(1);
        self.reach <<= 1;
        self.unanswered += 1;
        if self.unanswered > 12 {
            self.shift(1);
        }
    }

    /// `is_quiet` says that the sample found our clock where it should be.
    pub fn answered(&mut self, is_quiet: bool) {
        if self.reach == 0 {
            self.exponent = self.least;
            if self.may_burst && self.unanswered > 1 {
                self.burst_left = BURST - 1;
            }
        }
        (self.reach, self.unanswered) = (self.reach | 1, 0);
        if self.burst_left == 0 {
            self.counter += if is_quiet { 1 } else { -2 };
            if self.counter.abs() >= PATIENCE {
                self.shift(self.counter.signum() as i8);
            }
        }
    }

    fn shift(&mut self, by: i8) {
        (self.exponent, self.counter) = ((self.exponent + by).clamp(self.least, self.most), 0);
    }

    /// Obeys a RATE kiss, for good.
    pub fn slow_down(&mut self, asked: i8) {
        // RFC 8633 caps what a kiss can ask for, so that a forged one cannot silence us.
        self.least = asked.max(self.exponent + 1).min(13).max(self.least);
        self.most = self.most.max(self.least);
        (self.exponent, self.may_burst, self.burst_left) =
            (self.exponent.max(self.least), false, 0);
    }
}
