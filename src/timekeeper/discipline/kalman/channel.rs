//! What the estimator knows of one source, besides that source's offset, which is in the filters.
//!
//! A receiver has one channel for its pulses and another for its bare timecodes, since their fixed
//! errors have nothing in common.

use crate::time::{Raw, Stamp};
use crate::timekeeper::clock::MISSED_SAMPLES;
use crate::timekeeper::discipline::Observation;

/// A reference clock's samples share a channel while their fixed errors are within this ratio.
const SAME_CHANNEL_RATIO: f64 = 10.0;
/// A source's offset is taken to wander by one standard deviation of its noise in this many
/// seconds.
const OFFSET_WANDER_TIME: f64 = 10_000.0;
/// A spare reference clock's is taken to wander by its whole fixed error in this many seconds, as
/// a timecode's latency does. So it cannot pull the clock from a better source's holdover.
const SPARE_WANDER_TIME: f64 = 86_400.0;
/// A source whose fixed error is this many times the best one's has no say in what time it is.
const COMBINE_LIMIT: f64 = 4.0;
/// The time constant of `noise_scale`, in samples.
const NOISE_SCALE_MEMORY: f64 = 32.0;
/// One sample counts for at most this multiple of the variance: three sigmas.
const MAX_SQUARED_RESIDUAL: f64 = 9.0;
/// The limits of `noise_scale`. At the lower one, queueing alone still makes no outlier.
const MIN_NOISE_SCALE: f64 = 0.25;
const MAX_NOISE_SCALE: f64 = 1e6;

/// An innovation, in seconds, with its sample's time.
#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub at: Stamp<Raw>,
    pub size: f64,
}

/// Outliers in a row from one source, all on the same side of the prediction.
#[derive(Clone, Copy, Debug)]
pub struct OutlierRun {
    pub first: Miss,
    pub last: Miss,
    pub count: u32,
}

#[derive(Clone)]
pub struct Channel {
    pub latest: Observation,
    /// When a sample last agreed with the prediction, and the standard deviation of that test.
    pub last_inlier: Option<Miss>,
    pub outliers: Option<OutlierRun>,
    /// This source's share in the time that is served.
    pub weight: f64,
    /// What a server's variance, as its delays suggest it, must be multiplied by to fit its
    /// samples. Its own clock's jitter does not show in its delays.
    noise_scale: f64,
    /// The variance of the source's better samples.
    pub typical_noise: f64,
}

impl Channel {
    pub fn new(first: Observation) -> Self {
        Self {
            latest: first,
            last_inlier: None,
            outliers: None,
            weight: 0.0,
            noise_scale: 1.0,
            typical_noise: first.typical_deviation.powi(2),
        }
    }

    pub fn suits(&self, observation: &Observation) -> bool {
        let ratio = observation.fixed_error / self.latest.fixed_error;
        let is_same_class = (SAME_CHANNEL_RATIO.recip()..SAME_CHANNEL_RATIO).contains(&ratio);
        self.latest.source == observation.source && (self.is_network() || is_same_class)
    }

    pub fn is_network(&self) -> bool {
        self.latest.path_delay.is_some()
    }

    pub fn is_live(&self, now: Stamp<Raw>) -> bool {
        now.since(self.latest.measurement.at) < MISSED_SAMPLES * self.latest.measurement.interval
    }

    pub fn take(&mut self, observation: Observation) {
        self.latest = observation;
        self.typical_noise = self.noise_scale * observation.typical_deviation.powi(2);
    }

    /// The variance of the latest sample's white noise.
    pub fn noise(&self) -> f64 {
        self.noise_scale * self.latest.measurement.deviation.powi(2)
    }

    /// The variance that the source's offset gains in a second.
    pub fn offset_walk(&self) -> f64 {
        if self.weight == 0.0 && !self.is_network() {
            self.latest.fixed_error.powi(2) / SPARE_WANDER_TIME
        } else {
            self.typical_noise / OFFSET_WANDER_TIME
        }
    }

    /// Learns a server's noise from the expected square of the latest sample's error. This is one
    /// step of expectation-maximisation.
    pub fn learn_noise(&mut self, squared_error: f64) {
        if self.is_network() {
            let ratio = (squared_error / self.noise()).min(MAX_SQUARED_RESIDUAL);
            let scale = self.noise_scale * (1.0 + (ratio - 1.0) / NOISE_SCALE_MEMORY);
            self.noise_scale = scale.clamp(MIN_NOISE_SCALE, MAX_NOISE_SCALE);
        }
    }

    /// Adds an outlier to the run, or starts a new run if it is on the other side.
    pub fn count_outlier(&mut self, miss: Miss) -> OutlierRun {
        let earlier = self.outliers.filter(|run| run.last.size * miss.size > 0.0);
        let run = OutlierRun {
            first: earlier.map_or(miss, |run| run.first),
            last: miss,
            count: earlier.map_or(1, |run| run.count + 1),
        };
        self.outliers = Some(run);
        run
    }
}

/// Shares out the weights, by the inverse of each source's `variances`: how far its time, as the
/// filters know it, is likely to be from true time. A lost source keeps its share for as long as
/// the others' learned offsets still tell its time, unless one of them is about as good.
pub fn share_out(channels: &mut [Channel], variances: &[f64], now: Stamp<Raw>) {
    let live = channels
        .iter()
        .filter(|one| one.is_live(now) && one.latest.may_define_time);
    let least_live_error = live
        .map(|one| one.latest.fixed_error)
        .fold(f64::INFINITY, f64::min);
    let is_any_chosen = channels.iter().any(|one| one.latest.may_define_time);
    for (channel, variance) in channels.iter_mut().zip(variances) {
        let is_replaced =
            !channel.is_live(now) && least_live_error < COMBINE_LIMIT * channel.latest.fixed_error;
        let has_say = (channel.latest.may_define_time && !is_replaced) || !is_any_chosen;
        channel.weight = if has_say { variance.recip() } else { 0.0 };
    }
    // Taking the same off each lets a source fade out, where a threshold would make the time jump.
    let greatest = channels.iter().map(|one| one.weight).fold(0.0, f64::max);
    let mut total = 0.0;
    for channel in channels.iter_mut() {
        channel.weight = (channel.weight - greatest / COMBINE_LIMIT.powi(2)).max(0.0);
        total += channel.weight;
    }
    for channel in channels {
        channel.weight /= total;
    }
}
