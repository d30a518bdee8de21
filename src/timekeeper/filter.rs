//! NTP's clock filter: it picks, of a source's last eight samples, the one with the least possible
//! error (RFC 1305 appendix I).
//!
//! That is the sample with the least sum of half its delay and the error that the oscillator may
//! have added since. A reference clock's samples have no delay, so its newest always wins. Unlike
//! the RFC's filter, this one adds no dispersion for empty stages or for the spread of the samples.

use std::collections::VecDeque;

use super::discipline::{Measurement, Observation};
use super::error_bound::TimeInterval;
use super::path::PathDelay;
use crate::config::source::SourceId;
use crate::time::noise::NoiseEstimator;
use crate::time::sample::{Sample, SampleKind};
use crate::time::{Line, Raw, Stamp, Steady};

/// The number of samples in the filter: NTP.SHIFT of RFC 1305.
pub const STAGES: usize = 8;
/// The standard deviations of noise that a reference clock's radius allows for. Normal noise
/// exceeds five in fewer than one sample in a million.
const NOISE_SIGMAS: f64 = 5.0;
/// Converts a sample's excess delay to a likely error. Queueing shifts the offset by up to half the
/// excess delay, and the likely error is taken as half of that.
const EXCESS_DELAY_DIVISOR: f64 = 4.0;
/// Converts the most that a source's fixed error can be to its likely size.
const FIXED_ERROR_DIVISOR: f64 = 4.0;
/// The floor on a likely fixed error, in seconds, which is used as a divisor.
const MIN_FIXED_ERROR: f64 = 1e-9;

/// The local clock against which every source's offset is taken, so that they can be compared.
#[derive(Clone, Copy, Debug)]
pub struct Baseline {
    pub line: Line,
    /// How fast true time can diverge from `line`, in seconds a second: NTP's skew rate φ.
    pub max_frequency_error: f64,
}

impl Baseline {
    fn offset_of(&self, sample: &Sample<Steady>) -> f64 {
        self.line.offset_of(sample.at, sample.time)
    }

    /// The error, in seconds, that a sample may have gained with age by `now`.
    fn ageing(&self, sample: &Sample<Steady>, now: Stamp<Raw>) -> f64 {
        self.max_frequency_error * now.since(sample.at).abs()
    }
}

/// The clock filter's output for one source. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    /// The best sample, with the newest one's leap warning and interval.
    pub sample: Sample<Steady>,
    /// When the source's newest sample was taken.
    pub newest_at: Stamp<Raw>,
    /// That sample's own offset and radius. The best sample may be from before a jump that the
    /// newest is too wide to show.
    pub newest_offset: f64,
    pub newest_radius: f64,
    /// How far the sample is ahead of the [`Baseline`].
    pub offset: f64,
    /// The sample's maximum error when it was taken: its root distance then.
    pub radius: f64,
    /// The root distance now, which RFC 1305 calls the synchronisation distance: `radius` plus
    /// ageing.
    pub distance: f64,
    /// The RMS difference between the other samples' offsets and `offset`.
    pub jitter: f64,
    /// The sample's likely error, as a standard deviation. NTPv4's loop goes by this.
    pub deviation: f64,
}

impl Estimate {
    /// The interval that contained true time when the sample was taken, if the source is right.
    pub fn time_interval(&self) -> TimeInterval {
        TimeInterval {
            at: self.sample.at,
            time: self.sample.time,
            radius: self.radius,
        }
    }
}

/// One source's clock filter.
#[derive(Default)]
pub struct Filter {
    /// The shift register of samples, newest first.
    stages: VecDeque<Sample<Steady>>,
    /// How many samples have been shifted in. A jump empties the stages and leaves this alone, so
    /// that the sample which shows the jump is heard at once.
    pub samples_taken: usize,
    noise: NoiseEstimator,
    path: PathDelay,
}

impl Filter {
    pub fn newest(&self) -> Option<&Sample<Steady>> {
        self.stages.front()
    }

    /// Shifts a sample in, unless it is out of order. After a gap in which every stage would have
    /// been shifted out, the filter starts afresh.
    pub fn add(&mut self, sample: Sample<Steady>, baseline: &Baseline) {
        if let Some(newest) = self.newest() {
            if sample.at <= newest.at {
                return;
            }
            if sample.at.since(newest.at) > STAGES as f64 * newest.interval {
                *self = Self::default();
            }
        }
        if sample.kind() == SampleKind::RoundTrip {
            self.path.add(sample.delay);
            self.drop_contradicted_by(&sample, baseline);
        }
        self.noise.add(sample.at, sample.time);
        self.stages.truncate(STAGES - 1);
        self.stages.push_front(sample);
        self.samples_taken = self.samples_taken.saturating_add(1);
    }

    /// After a jump, the server's or our own, an older sample must not win by its lower delay.
    fn drop_contradicted_by(&mut self, newest: &Sample<Steady>, baseline: &Baseline) {
        let is_contradicted = |older: &Sample<Steady>| {
            let difference = baseline.offset_of(newest) - baseline.offset_of(older);
            let radii = self.radius(newest) + self.radius(older);
            difference.abs() > radii + baseline.ageing(older, newest.at)
        };
        if let Some(first) = self.stages.iter().position(is_contradicted) {
            self.stages.truncate(first);
        }
    }

    /// The samples that were taken after `after`, for the discipline.
    pub fn observations(
        &self,
        source: SourceId,
        after: Stamp<Raw>,
    ) -> impl Iterator<Item = Observation> {
        let samples = self.stages.iter().take_while(move |one| one.at > after);
        samples.map(move |sample| self.observation(source, sample))
    }

    fn observation(&self, source: SourceId, sample: &Sample<Steady>) -> Observation {
        let mut deviation = self.noise.upper_deviation();
        let mut typical_deviation = deviation;
        let mut max_fixed_error = sample.dispersion;
        let mut path_delay = None;
        if sample.kind() == SampleKind::RoundTrip {
            deviation = self.path.deviation(sample.delay);
            typical_deviation = self.path.typical_deviation();
            max_fixed_error = self.radius(sample) - (sample.delay - self.path.floor()) / 2.0;
            path_delay = Some(self.path.floor());
        }
        Observation {
            source,
            measurement: Measurement {
                at: sample.at,
                time: sample.time,
                deviation,
                interval: sample.interval,
            },
            typical_deviation,
            fixed_error: (max_fixed_error / FIXED_ERROR_DIVISOR).max(MIN_FIXED_ERROR),
            radius: self.radius(sample),
            path_delay,
            may_define_time: true,
            is_system_peer: false,
        }
    }

    /// The best sample and its statistics as of `now`, or `None` if the filter is empty.
    pub fn estimate(&self, baseline: &Baseline, now: Stamp<Raw>) -> Option<Estimate> {
        let error = |sample: &Sample<Steady>| sample.delay / 2.0 + baseline.ageing(sample, now);
        let best = self
            .stages
            .iter()
            .min_by(|a, b| error(a).total_cmp(&error(b)))?;
        let newest = self.newest()?;
        let offset = baseline.offset_of(best);
        let radius = self.radius(best);
        Some(Estimate {
            sample: Sample {
                leap_warning: newest.leap_warning,
                interval: newest.interval,
                ..*best
            },
            newest_at: newest.at,
            newest_offset: baseline.offset_of(newest),
            newest_radius: self.radius(newest),
            offset,
            radius,
            distance: radius + baseline.ageing(best, now),
            jitter: self.jitter(baseline, offset),
            deviation: self.deviation(best),
        })
    }

    /// Half the total delay to the reference clock, plus the dispersions (RFC 1305 appendix H).
    fn radius(&self, sample: &Sample<Steady>) -> f64 {
        // Half the round trip already covers a network sample's noise. A reference clock's sample
        // has only a statistical bound.
        let noise = match sample.kind() {
            SampleKind::RoundTrip => 0.0,
            SampleKind::ReferenceClock => NOISE_SIGMAS * self.noise.upper_deviation(),
        };
        let peer = sample.peer_variables;
        (sample.delay + peer.root_delay) / 2.0 + sample.dispersion + peer.root_dispersion + noise
    }

    fn jitter(&self, baseline: &Baseline, best_offset: f64) -> f64 {
        let squared_difference = |sample| (baseline.offset_of(sample) - best_offset).powi(2);
        let sum_of_squares: f64 = self.stages.iter().map(squared_difference).sum();
        let other_stages = (self.stages.len() - 1).max(1);
        (sum_of_squares / other_stages as f64).sqrt()
    }

    /// The source's usual noise, and in quadrature the likely error from this sample's queueing.
    fn deviation(&self, sample: &Sample<Steady>) -> f64 {
        let delays = self.stages.iter().map(|stage| stage.delay);
        let excess_delay = sample.delay - delays.fold(sample.delay, f64::min);
        self.noise
            .deviation()
            .hypot(excess_delay / EXCESS_DELAY_DIVISOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_delay_wins_until_it_is_shifted_out() {
        let baseline = Baseline {
            line: Line::default(),
            max_frequency_error: 15e-6,
        };
        let mut filter = Filter::default();
        let mut chosen = Vec::new();
        for second in 0..10 {
            let at = Stamp::from_parts(second, 0);
            let delay = if second == 1 { 0.01 } else { 0.02 };
            let sample = Sample {
                delay,
                ..Sample::from_reference_clock(at, Stamp::from_parts(second, 0), 1e-6)
            };
            filter.add(sample, &baseline);
            let estimate = filter.estimate(&baseline, at).unwrap();
            assert!(estimate.distance > estimate.sample.delay / 2.0);
            chosen.push(estimate.sample.at.whole_seconds());
        }
        assert_eq!(chosen, [0, 1, 1, 1, 1, 1, 1, 1, 1, 9]);
    }
}
