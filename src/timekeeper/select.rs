//! NTP's three algorithms for choosing among sources. Intersection (Marzullo's algorithm; RFC 1305
//! appendix H) finds the majority, clustering removes outliers, and combining (appendix F)
//! averages the survivors. Durations are in seconds.

use super::filter::Estimate;
use super::smear;
use super::vote::Trust;
use crate::config::source::SourceId;
use crate::time::sample::SampleKind;

/// The least half-width of a correctness interval, so that very precise sources do not make each
/// other falsetickers over a few microseconds.
const MIN_DISTANCE: f64 = 0.5e-3;
/// The distance that one stratum counts for when sources are ranked.
const STRATUM_WEIGHT: f64 = 1e-3;
/// Clustering stops at this many survivors.
const MIN_SURVIVORS: usize = 2;
/// A source whose distance is this many times the best one's would only add noise.
const COMBINE_LIMIT: f64 = 4.0;
/// Clustering stops when the worst survivor's selection jitter is within this many times the
/// steadiest one's own jitter, since dropping more would not help.
const JITTER_LIMIT: f64 = 2.0;
/// The system peer is kept until it is this many times less sure than the best survivor, which
/// prevents clock hopping.
const HOP_THRESHOLD: f64 = 2.0;
/// A reference clock with a wider radius than this has no pulse.
const TIMECODE_RADIUS: f64 = 10e-3;
/// Such a clock is not preferred to a source that is this many times better.
const PREFER_LIMIT: f64 = 10.0;
/// The least distance that is used for a weight, which keeps the weight finite.
const MIN_WEIGHED_DISTANCE: f64 = 1e-9;

/// A fit source, as it enters selection.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub source: SourceId,
    pub is_preferred: bool,
    pub trust: Trust,
    /// The sign of the error that smearing would give the estimate, or zero if it is not suspected.
    pub smear_sign: f64,
    pub estimate: Estimate,
}

/// A closed range of offsets from the served clock.
#[derive(Clone, Copy)]
struct Interval {
    low: f64,
    high: f64,
}

impl Interval {
    fn contains(self, offset: f64) -> bool {
        self.low <= offset && offset <= self.high
    }

    fn overlaps(self, other: Self) -> bool {
        self.low <= other.high && self.high >= other.low
    }
}

impl Candidate {
    /// The correctness interval, which holds true time if the source is a truechimer.
    fn interval(&self) -> Interval {
        let half_width = self.estimate.distance.max(MIN_DISTANCE);
        Interval {
            low: self.estimate.offset - half_width,
            high: self.estimate.offset + half_width,
        }
    }

    fn stratum(&self) -> u8 {
        self.estimate.sample.peer_variables.stratum
    }

    /// The figure by which candidates are ordered. Lower is better.
    fn rank(&self) -> f64 {
        f64::from(self.stratum()) * STRATUM_WEIGHT + self.estimate.distance
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.interval().overlaps(other.interval())
    }

    /// The half-width that the correctness interval had when the sample was taken.
    pub fn voting_radius(&self) -> f64 {
        self.estimate.radius.max(MIN_DISTANCE)
    }

    /// Whether the two agree within the intervals that their samples had when they were taken.
    pub fn agrees_without_ageing(&self, other: &Self) -> bool {
        let difference = (self.estimate.offset - other.estimate.offset).abs();
        difference <= self.voting_radius() + other.voting_radius()
    }

    /// Whether the newest sample, on its own, contradicts `other`.
    pub fn newest_contradicts(&self, other: &Self) -> bool {
        let difference = (self.estimate.newest_offset - other.estimate.offset).abs();
        difference > self.estimate.newest_radius.max(MIN_DISTANCE) + other.voting_radius()
    }

    /// The candidate with the allowance for smearing on one side only. On the other side it can
    /// still outvote a receiver that has missed the leap second.
    pub fn as_voter(&self) -> Self {
        let shift = -self.smear_sign * smear::ALLOWANCE / 2.0;
        let mut estimate = self.estimate;
        estimate.sample.time = estimate.sample.time.plus(shift);
        estimate.offset += shift;
        estimate.radius -= shift.abs();
        estimate.distance -= shift.abs();
        estimate.newest_offset += shift;
        estimate.newest_radius -= shift.abs();
        Self { estimate, ..*self }
    }

    /// Whether the two cannot both be right, however small the difference.
    pub fn contradicts(&self, other: &Self) -> bool {
        let difference = (self.estimate.offset - other.estimate.offset).abs();
        difference > self.estimate.distance + other.estimate.distance
    }

    /// The most that the served clock is off, if this source is right.
    pub fn max_offset(&self) -> f64 {
        self.estimate.offset.abs() + self.estimate.distance
    }

    /// `prefer` is meant for a receiver's pulse, and lapses for a bare timecode that is far worse.
    fn is_preferred_to(&self, best: &Self) -> bool {
        let is_poor_timecode = self.estimate.sample.kind() == SampleKind::ReferenceClock
            && self.estimate.radius > TIMECODE_RADIUS.max(PREFER_LIMIT * best.estimate.radius);
        self.is_preferred && !is_poor_timecode
    }
}

/// The candidates that overlap the interval on which the largest majority agrees.
/// There are none if there is no majority.
pub fn intersect(candidates: &[Candidate]) -> Vec<Candidate> {
    let Some(agreed) = majority_interval(candidates) else {
        return Vec::new();
    };
    let mut truechimers = candidates.to_vec();
    truechimers.retain(|candidate| candidate.interval().overlaps(agreed));
    truechimers
}

/// The smallest interval that holds every offset with the most votes, if those are a majority.
fn majority_interval(candidates: &[Candidate]) -> Option<Interval> {
    let intervals: Vec<_> = candidates.iter().map(Candidate::interval).collect();
    let votes = |offset: f64| {
        intervals
            .iter()
            .filter(|interval| interval.contains(offset))
            .count()
    };
    let most_votes = intervals.iter().map(|interval| votes(interval.low)).max()?;
    if 2 * most_votes <= candidates.len() {
        return None;
    }
    let mut agreed = Interval {
        low: f64::MAX,
        high: f64::MIN,
    };
    for interval in &intervals {
        for end in [interval.low, interval.high] {
            if votes(end) == most_votes {
                agreed.low = agreed.low.min(end);
                agreed.high = agreed.high.max(end);
            }
        }
    }
    Some(agreed)
}

/// Drops the outliers among the truechimers, and puts the new system peer first. The current one
/// keeps that place unless it is clearly beaten. A preferred source survives alone.
pub fn cluster(mut survivors: Vec<Candidate>, current_peer: Option<SourceId>) -> Vec<Candidate> {
    survivors.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
    if let Some(preferred) = preferred(&survivors) {
        return vec![preferred];
    }
    if let Some(&best) = survivors.first() {
        let max_distance = COMBINE_LIMIT * best.estimate.distance;
        survivors.retain(|survivor| survivor.estimate.distance <= max_distance);
    }
    while survivors.len() > MIN_SURVIVORS
        && let Some(outlier) = find_outlier(&survivors)
    {
        survivors.remove(outlier);
    }
    let current_index = survivors.iter().position(|survivor| {
        Some(survivor.source) == current_peer && is_nearly_as_good(survivor, &survivors[0])
    });
    if let Some(index) = current_index {
        survivors.swap(0, index);
    }
    survivors
}

/// The best of the candidates whose `prefer` option is in force.
pub fn preferred(candidates: &[Candidate]) -> Option<Candidate> {
    let by_rank = |a: &&Candidate, b: &&Candidate| a.rank().total_cmp(&b.rank());
    let best = candidates.iter().min_by(by_rank)?;
    let in_force = candidates.iter().filter(|one| one.is_preferred_to(best));
    in_force.min_by(by_rank).copied()
}

/// The index of the survivor that should be dropped next, if dropping one would help.
fn find_outlier(survivors: &[Candidate]) -> Option<usize> {
    // Weighing by distance keeps several imprecise sources from driving out a precise one.
    let badness =
        |survivor: &Candidate| selection_jitter(survivor, survivors) * survivor.estimate.distance;
    let (index, worst) = survivors
        .iter()
        .enumerate()
        .max_by(|(_, a), (_, b)| badness(a).total_cmp(&badness(b)))?;
    let least_jitter = survivors
        .iter()
        .map(|survivor| survivor.estimate.jitter)
        .fold(f64::MAX, f64::min);
    if selection_jitter(worst, survivors) <= JITTER_LIMIT * least_jitter {
        return None;
    }
    Some(index)
}

/// The RMS difference between one survivor's offset and the others'.
fn selection_jitter(survivor: &Candidate, survivors: &[Candidate]) -> f64 {
    let squares: f64 = survivors
        .iter()
        .map(|other| (survivor.estimate.offset - other.estimate.offset).powi(2))
        .sum();
    (squares / (survivors.len() - 1) as f64).sqrt()
}

fn is_nearly_as_good(candidate: &Candidate, best: &Candidate) -> bool {
    candidate.stratum() <= best.stratum()
        && candidate.estimate.radius <= HOP_THRESHOLD * best.estimate.distance
}

/// The system peer's estimate, moved to the mean offset of the survivors at its stratum. Each is
/// weighted by the inverse square of its distance, and the error bound grows by the move.
pub fn combine(peer: &Estimate, survivors: &[Candidate]) -> Estimate {
    let contributors: Vec<_> = survivors
        .iter()
        .filter(|survivor| survivor.stratum() == peer.sample.peer_variables.stratum)
        .map(|survivor| survivor.estimate)
        .collect();
    let weight = |estimate: &Estimate| estimate.distance.max(MIN_WEIGHED_DISTANCE).powi(-2);
    let total_weight: f64 = contributors.iter().map(weight).sum();
    let weighted_shift: f64 = contributors
        .iter()
        .map(|estimate| weight(estimate) * (estimate.offset - peer.offset))
        .sum();
    let variance: f64 = contributors
        .iter()
        .map(|estimate| (weight(estimate) / total_weight * estimate.deviation).powi(2))
        .sum();
    let shift = weighted_shift / total_weight;
    let radius = peer.radius + shift.abs();
    Estimate {
        sample: peer.sample.with_time(peer.sample.time.plus(shift)),
        newest_at: peer.newest_at,
        newest_offset: peer.newest_offset,
        newest_radius: peer.newest_radius,
        offset: peer.offset + shift,
        radius,
        distance: radius + peer.distance - peer.radius,
        deviation: variance.sqrt(),
        jitter: peer.jitter,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes candidates from pairs of an offset and a distance, in milliseconds.
    fn candidates(intervals: &[(f64, f64)]) -> Vec<Candidate> {
        SourceId::enumerate(intervals)
            .map(|(source, (offset, distance))| Candidate {
                source,
                is_preferred: false,
                trust: Trust::Plain,
                smear_sign: 0.0,
                estimate: Estimate {
                    offset: offset * 1e-3,
                    distance: distance * 1e-3,
                    radius: distance * 1e-3,
                    jitter: 1e-4,
                    ..Estimate::default()
                },
            })
            .collect()
    }

    fn indices(chosen: &[Candidate]) -> Vec<usize> {
        chosen
            .iter()
            .map(|candidate| candidate.source.index())
            .collect()
    }

    #[test]
    fn a_majority_outvotes_and_a_tie_decides_nothing() {
        let two_against_one = candidates(&[(0.0, 5.0), (90.0, 1.0), (3.0, 5.0)]);
        assert_eq!(indices(&intersect(&two_against_one)), [0, 2]);
        let tie = candidates(&[(0.0, 5.0), (90.0, 1.0)]);
        assert!(intersect(&tie).is_empty());
        let alone = candidates(&[(7.0, 5.0)]);
        assert_eq!(indices(&intersect(&alone)), [0]);
    }

    #[test]
    fn imprecise_sources_do_not_drive_out_a_precise_one() {
        let all = candidates(&[(4.0, 10.0), (4.0, 10.0), (0.0, 0.02), (4.0, 10.0)]);
        let survivors = cluster(intersect(&all), Some(SourceId::new(0)));
        assert_eq!(indices(&survivors), [2]);
    }

    #[test]
    fn the_outlier_is_dropped_and_the_rest_are_weighted() {
        let survivors = cluster(candidates(&[(8.0, 20.0), (0.0, 10.0), (1.0, 20.0)]), None);
        assert_eq!(indices(&survivors), [1, 2]);
        let combined = combine(&survivors[0].estimate, &survivors);
        assert!((combined.offset - 0.2e-3).abs() < 1e-9);
        assert!(combined.radius > 10.1e-3);
    }
}
