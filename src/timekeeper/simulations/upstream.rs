//! Simulated upstream servers and the paths to them. The daemon's own `Poll` decides when each is
//! asked.

use super::run::Polls;
use super::world::Clocks;
use crate::association::{Poll, agrees_with_clock};
use crate::config::source::{Source, SourceId};
use crate::time::calendar::DAY;
use crate::time::sample::{PeerVariables, Sample};
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};

/// What a request would meet in some second. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exchange {
    /// How far the server's clock is ahead of true time.
    pub error: f64,
    pub outward: f64,
    pub back: f64,
    pub leap_warning: i8,
}

/// Gives each second's exchange, or `None` while the server does not answer.
pub type ExchangeScript = Box<dyn FnMut(i64, &mut fastrand::Rng) -> Option<Exchange>>;

/// The two directions of a path: the least delay of each, and the mean time in its queues.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub outward: f64,
    pub back: f64,
    pub outward_queue: f64,
    pub back_queue: f64,
}

impl Path {
    /// A path whose queues add 0.3 ms each way.
    pub const fn new(outward: f64, back: f64) -> Self {
        Self {
            outward,
            back,
            outward_queue: 0.3e-3,
            back_queue: 0.3e-3,
        }
    }

    /// An exchange with a server that is `error` seconds ahead.
    pub fn exchange(&self, error: f64, random: &mut fastrand::Rng) -> Exchange {
        let mut exponential = |mean: f64| -mean * (1.0 - random.f64()).ln();
        Exchange {
            error,
            outward: self.outward + exponential(self.outward_queue),
            back: self.back + exponential(self.back_queue),
            leap_warning: 0,
        }
    }
}

/// The paths to three servers on the internet. Each is longer outward, by 2 to 6 ms.
pub const INTERNET: [Path; 3] = [
    Path::new(7e-3, 5e-3),
    Path::new(13.5e-3, 10.5e-3),
    Path::new(23e-3, 17e-3),
];

/// The error of a server that spreads a leap second over the day around it. The leap second has
/// this sign, and was `since_leap` seconds ago.
pub fn smear_error(sign: i64, since_leap: i64) -> f64 {
    let smeared = (0.5 + since_leap as f64 / DAY as f64).clamp(0.0, 1.0);
    sign as f64 * (f64::from(since_leap >= 0) - smeared)
}

pub struct Upstream {
    stratum: u8,
    poll: Poll,
    script: ExchangeScript,
    pub polls: Polls,
}

impl Upstream {
    pub fn new(spec: &Source, stratum: u8, script: ExchangeScript) -> Self {
        Self {
            stratum,
            poll: Poll::new(spec),
            script,
            polls: Polls::default(),
        }
    }

    /// Polls the server if that is due in this second. Gives the sample, and when it arrives.
    pub fn poll(
        &mut self,
        id: SourceId,
        clocks: &Clocks,
        (snapshot, wanted_since): (&Snapshot, Option<Stamp<Raw>>),
        random: &mut fastrand::Rng,
    ) -> Option<(Stamp<Raw>, Sample<Utc>)> {
        let sent = 0.3 + 0.01 * id.index() as f64;
        self.poll.want_sample_since(wanted_since);
        if self.poll.seconds_until_due(clocks.raw_after(sent), None) > 0.5 {
            return None;
        }
        self.poll.record_sent(clocks.raw_after(sent));
        self.polls.sent.push(clocks.second);
        let exchange = (self.script)(clocks.second, random)?;
        self.polls.answered.push(clocks.second);

        let delay = exchange.outward + exchange.back;
        let time = clocks.truth_after(sent + exchange.outward);
        let midpoint = clocks.raw_after(sent + delay / 2.0);
        let mut sample = Sample {
            delay,
            leap_warning: exchange.leap_warning,
            peer_variables: PeerVariables {
                stratum: self.stratum,
                reference_id: [192, 0, 2, id.index() as u8],
                outranks_us: true,
                ..PeerVariables::default()
            },
            // The dispersion allows for the oscillator's error during the round trip.
            ..Sample::from_reference_clock(midpoint, time.plus(exchange.error), 1e-6 + 5e-4 * delay)
        };
        self.poll
            .record_sample(agrees_with_clock(&sample, snapshot));
        sample.interval = self.poll.interval();
        Some((clocks.raw_after(sent + delay), sample))
    }
}
