//! When to send an association's next packet: the initial burst, the reachability register, and
//! the poll interval, which adapts to how well the clock keeps time (RFC 5905 section 13).
//!
//! Poll exponents are in log2 seconds.

use crate::config::source::Source;
use crate::time::{Raw, Stamp};

/// The packets in a burst, which fills the sample filter quickly at start-up or after an outage.
const BURST_PACKETS: u8 = 6;
/// The seconds between the packets of a burst. ntpd's rate limit allows no less.
const BURST_INTERVAL: f64 = 2.0;
/// After this many polls in a row without a sample, each further one doubles the interval.
const BACK_OFF_AFTER_POLLS: u32 = 12;

/// The score at which the interval is doubled, or, below zero, halved. It is the hysteresis that
/// keeps one odd sample from changing the interval.
const SCORE_LIMIT: i32 = 8;
const SCORE_FOR_AGREEMENT: i32 = 1;
/// A sample that disagrees weighs double, so that the interval shortens faster than it grows.
const SCORE_FOR_DISAGREEMENT: i32 = -2;

/// The highest exponent that a `RATE` kiss can impose, so that a forged one cannot silence us for
/// long (RFC 8633 section 5.4). It is a little over two hours.
const MAX_KISS_EXPONENT: i8 = 13;

/// The polls that may be sent early, in a row, because the sources disagree.
const EARLY_POLLS: f64 = 4.0;
/// The seconds in which one more early poll is earned: the shortest interval that public servers
/// expect.
const EARLY_POLL_COST: f64 = 64.0;

pub struct Poll {
    /// The present poll exponent, from `min_exponent` to `max_exponent`.
    pub exponent: i8,
    min_exponent: i8,
    max_exponent: i8,
    may_burst: bool,
    burst_packets_left: u8,
    /// The reachability register: a bit for each of the last eight polls, set if it gave a sample.
    pub reach: u8,
    /// The polls since the last sample.
    pub unanswered: u32,
    /// The sum of the samples' scores since the exponent was last adjusted.
    score: i32,
    last_sent: Option<Stamp<Raw>>,
    /// When the poll that gave the last sample was sent.
    last_answered: Option<Stamp<Raw>>,
    /// The instant after which the timekeeper wants a sample, without waiting for the next poll.
    wanted_since: Option<Stamp<Raw>>,
    /// When the early polls that have been sent will all have been earned again.
    early_polls_earned_at: Stamp<Raw>,
    has_been_told_to_slow: bool,
}

impl Poll {
    pub fn new(spec: &Source) -> Self {
        Self {
            exponent: spec.min_poll,
            min_exponent: spec.min_poll,
            max_exponent: spec.max_poll,
            may_burst: spec.burst,
            burst_packets_left: if spec.burst { BURST_PACKETS } else { 0 },
            reach: 0,
            unanswered: 0,
            score: 0,
            last_sent: None,
            last_answered: None,
            wanted_since: None,
            early_polls_earned_at: Stamp::default(),
            has_been_told_to_slow: false,
        }
    }

    /// The poll interval in seconds, outside a burst.
    pub fn interval(&self) -> f64 {
        2f64.powi(self.exponent.into())
    }

    /// Brings the next poll forward, unless one that was sent after `since` has been answered.
    pub fn want_sample_since(&mut self, since: Option<Stamp<Raw>>) {
        self.wanted_since = since;
    }

    fn may_poll_early(&self, now: Stamp<Raw>) -> bool {
        let debt = self.early_polls_earned_at.since(now);
        self.wanted_since > self.last_answered
            && self.reach != 0
            && !self.has_been_told_to_slow
            && debt <= (EARLY_POLLS - 1.0) * EARLY_POLL_COST
    }

    /// The seconds until the next packet is due. A symmetric peer that polls faster than we do
    /// is kept up with, as far as our minimum allows.
    pub fn seconds_until_due(&self, now: Stamp<Raw>, peer_exponent: Option<i8>) -> f64 {
        let Some(last_sent) = self.last_sent else {
            return 0.0;
        };
        let exponent = match peer_exponent {
            Some(peer_exponent) => peer_exponent.clamp(self.min_exponent, self.exponent),
            None => self.exponent,
        };
        let mut interval = 2f64.powi(exponent.into());
        if self.burst_packets_left > 0 || self.may_poll_early(now) {
            interval = interval.min(BURST_INTERVAL);
        }
        (interval - now.since(last_sent)).max(0.0)
    }

    /// Counts a poll, as unanswered until `record_sample` says otherwise.
    pub fn record_sent(&mut self, now: Stamp<Raw>) {
        if self.burst_packets_left == 0 && self.may_poll_early(now) {
            self.early_polls_earned_at = self.early_polls_earned_at.max(now).plus(EARLY_POLL_COST);
        }
        self.last_sent = Some(now);
        self.burst_packets_left = self.burst_packets_left.saturating_sub(1);
        self.reach <<= 1;
        self.unanswered += 1;
        if self.unanswered > BACK_OFF_AFTER_POLLS {
            self.adjust_exponent(1);
        }
    }

    /// Counts a sample. Those that agree with our clock lengthen the interval, and others shorten
    /// it.
    pub fn record_sample(&mut self, agrees_with_clock: bool) {
        let was_unreachable = self.reach == 0;
        if was_unreachable {
            self.exponent = self.min_exponent;
            // A server that missed polls gets a new burst, of which this sample is the first.
            if self.may_burst && self.unanswered > 1 {
                self.burst_packets_left = BURST_PACKETS - 1;
            }
        }
        self.reach |= 1;
        self.unanswered = 0;
        self.last_answered = self.last_sent;
        if self.burst_packets_left > 0 {
            return;
        }
        self.score += if agrees_with_clock {
            SCORE_FOR_AGREEMENT
        } else {
            SCORE_FOR_DISAGREEMENT
        };
        if self.score.abs() >= SCORE_LIMIT {
            self.adjust_exponent(self.score.signum() as i8);
        }
    }

    fn adjust_exponent(&mut self, step: i8) {
        self.exponent = (self.exponent + step).clamp(self.min_exponent, self.max_exponent);
        self.score = 0;
    }

    /// Obeys a `RATE` kiss for the rest of the association: ends bursts, and at least doubles the
    /// interval (RFC 5905 section 7.4).
    pub fn slow_down(&mut self, asked_exponent: i8) {
        let imposed = asked_exponent.max(self.exponent + 1).min(MAX_KISS_EXPONENT);
        self.min_exponent = self.min_exponent.max(imposed);
        self.max_exponent = self.max_exponent.max(self.min_exponent);
        self.exponent = self.exponent.max(self.min_exponent);
        self.may_burst = false;
        self.has_been_told_to_slow = true;
        self.burst_packets_left = 0;
    }
}
