//! RFC 1305's clock filter: of a source's last eight samples, the one that is least in doubt.

use std::collections::VecDeque;

use super::noise::Noise;
use crate::time::sample::Sample;
use crate::time::{Line, Raw, Stamp, Steady};

const STAGES: usize = 8;
/// How many standard deviations of scatter the bound allows for.
const SIGMAS: f64 = 5.0;

/// The line against which sources are compared, and how fast true time can leave it.
#[derive(Clone, Copy, Debug)]
pub struct Yardstick {
    pub line: Line,
    pub growth: f64,
}

/// What a source has to offer. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    pub sample: Sample<Steady>,
    pub offset: f64,
    /// The synchronisation distance when the sample was taken, and now.
    pub radius: f64,
    pub distance: f64,
    /// The RMS difference of the other stages from this one.
    pub jitter: f64,
    /// The likely error of this sample.
    pub deviation: f64,
}

#[derive(Default)]
pub struct Filter {
    /// Newest first.
    stages: VecDeque<Sample<Steady>>,
    noise: Noise,
}

impl Filter {
    pub fn len(&self) -> usize {
        self.stages.len()
    }

    pub fn newest(&self) -> Option<&Sample<Steady>> {
        self.stages.front()
    }

    pub fn add(&mut self, sample: Sample<Steady>) {
        match self.newest() {
            Some(newest) if sample.at <= newest.at => return,
            Some(newest) if sample.at.since(newest.at) > STAGES as f64 * newest.interval => {
                *self = Self::default()
            }
            _ => {}
        }
        self.noise.add(sample.at, sample.time);
        self.stages.truncate(STAGES - 1);
        self.stages.push_front(sample);
    }

    pub fn estimate(&self, yardstick: &Yardstick, now: Stamp<Raw>) -> Option<Estimate> {
        let aging = |sample: &Sample<Steady>| yardstick.growth * now.since(sample.at).abs();
        let doubt = |sample: &Sample<Steady>| sample.delay / 2.0 + aging(sample);
        let best = self
            .stages
            .iter()
            .min_by(|a, b| doubt(a).total_cmp(&doubt(b)))?;
        let newest = self.newest()?;
        let offset_of = |sample: &Sample<Steady>| yardstick.line.offset_of(sample.at, sample.time);
        let offset = offset_of(best);
        let squares: f64 = self
            .stages
            .iter()
            .map(|sample| (offset_of(sample) - offset).powi(2))
            .sum();
        let least_delay = self
            .stages
            .iter()
            .map(|sample| sample.delay)
            .fold(best.delay, f64::min);
        // Half a round trip bounds a network sample outright; only scatter bounds a direct one.
        let scatter = if best.delay > 0.0 {
            0.0
        } else {
            SIGMAS * self.noise.upper_deviation()
        };
        let peer_variables = best.peer_variables;
        let radius = (best.delay + peer_variables.root_delay) / 2.0
            + best.dispersion
            + peer_variables.root_dispersion
            + scatter;
        Some(Estimate {
            sample: Sample {
                leap_warning: newest.leap_warning,
                interval: newest.interval,
                ..*best
            },
            offset,
            radius,
            distance: radius + aging(best),
            jitter: (squares / (self.len() - 1).max(1) as f64).sqrt(),
            deviation: self
                .noise
                .deviation()
                .hypot((best.delay - least_delay) / 4.0),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_delay_wins_until_it_is_shifted_out() {
        let yardstick = Yardstick {
            line: Line::default(),
            growth: 15e-6,
        };
        let mut filter = Filter::default();
        let chosen: Vec<_> = (0..10)
            .map(|second| {
                let at = Stamp::from_parts(second, 0);
                let delay = if second == 1 { 0.01 } else { 0.02 };
                filter.add(Sample {
                    delay,
                    ..Sample::direct(at, Stamp::from_parts(second, 0), 1e-6)
                });
                let estimate = filter.estimate(&yardstick, at).unwrap();
                assert!(estimate.distance > estimate.sample.delay / 2.0);
                estimate.sample.at.whole_seconds()
            })
            .collect();
        assert_eq!(chosen, [0, 1, 1, 1, 1, 1, 1, 1, 1, 9]);
    }
}
