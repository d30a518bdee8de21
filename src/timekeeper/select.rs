//! RFC 1305's intersection, clustering and combining.

use super::filter::Estimate;

/// Sources that differ by less than this never make each other falsetickers.
const MIN_DISTANCE: f64 = 0.5e-3;
/// What one stratum counts for against distance when sources are ranked.
const STRATUM_WEIGHT: f64 = 1e-3;
const MIN_SURVIVORS: usize = 2;
/// A source this many times less sure than the best would only add noise.
const COMBINE_LIMIT: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub source: usize,
    pub is_preferred: bool,
    pub was_false: bool,
    pub estimate: Estimate,
}

impl Candidate {
    fn interval(&self) -> (f64, f64) {
        let reach = self.estimate.distance.max(MIN_DISTANCE);
        (self.estimate.offset - reach, self.estimate.offset + reach)
    }

    fn rank(&self) -> f64 {
        f64::from(self.estimate.sample.peer_variables.stratum) * STRATUM_WEIGHT
            + self.estimate.distance
    }
}

/// The candidates that reach the interval on which the largest majority agrees.
pub fn intersect(candidates: &[Candidate]) -> Vec<Candidate> {
    let intervals = || candidates.iter().map(Candidate::interval);
    let votes = |point: f64| {
        intervals()
            .filter(|&(low, high)| low <= point && point <= high)
            .count()
    };
    let most = intervals().map(|(low, _)| votes(low)).max().unwrap_or(0);
    if 2 * most <= candidates.len() {
        return Vec::new();
    }
    let ends = || {
        intervals()
            .flat_map(|(low, high)| [low, high])
            .filter(|&end| votes(end) == most)
    };
    let (low, high) = (
        ends().fold(f64::MAX, f64::min),
        ends().fold(f64::MIN, f64::max),
    );
    let reaching = || {
        candidates
            .iter()
            .filter(|one| one.interval().0 <= high && one.interval().1 >= low)
    };
    // A falseticker is not let back merely because the others' samples have grown old and vague.
    let has_mended = |one: &Candidate| {
        let agrees = |other: &&Candidate| {
            let reach =
                one.estimate.radius.max(MIN_DISTANCE) + other.estimate.radius.max(MIN_DISTANCE);
            (one.estimate.offset - other.estimate.offset).abs() <= reach
        };
        let judges = || reaching().filter(|other| !other.was_false);
        2 * judges().filter(agrees).count() >= judges().count()
    };
    reaching()
        .filter(|one| !one.was_false || has_mended(one))
        .copied()
        .collect()
}

/// How far from `peer` those truechimers reach that contradict it. Vague sources
/// can make a majority with either side, so the bound must cover both.
pub fn dissent(peer: &Estimate, truechimers: &[Candidate]) -> f64 {
    let contradicts =
        |one: &&Estimate| (one.offset - peer.offset).abs() > one.distance + peer.distance;
    let dissenters = truechimers
        .iter()
        .map(|one| &one.estimate)
        .filter(contradicts);
    dissenters
        .map(|one| (one.offset - peer.offset).abs() + one.distance)
        .fold(0.0, f64::max)
}

/// Casts out outliers and puts the system peer first. `current` stays it unless clearly beaten.
pub fn cluster(mut survivors: Vec<Candidate>, current: Option<usize>) -> Vec<Candidate> {
    if let Some(preferred) = survivors
        .iter()
        .filter(|candidate| candidate.is_preferred)
        .min_by(|a, b| a.rank().total_cmp(&b.rank()))
    {
        return vec![*preferred];
    }
    survivors.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
    if let Some(&Candidate { estimate: best, .. }) = survivors.first() {
        survivors.retain(|other| other.estimate.distance <= COMBINE_LIMIT * best.distance);
    }
    while survivors.len() > MIN_SURVIVORS {
        let select_jitter = |one: &Candidate| {
            let squares: f64 = survivors
                .iter()
                .map(|other| (one.estimate.offset - other.estimate.offset).powi(2))
                .sum();
            (squares / (survivors.len() - 1) as f64).sqrt()
        };
        let badness =
            |index: &usize| select_jitter(&survivors[*index]) * survivors[*index].estimate.distance;
        let worst = (0..survivors.len())
            .max_by(|a, b| badness(a).total_cmp(&badness(b)))
            .unwrap_or(0);
        let least_jitter = survivors
            .iter()
            .map(|one| one.estimate.jitter)
            .fold(f64::MAX, f64::min);
        if select_jitter(&survivors[worst]) <= 2.0 * least_jitter {
            break;
        }
        survivors.remove(worst);
    }
    let is_good_enough = |one: &Candidate| {
        let best = &survivors[0].estimate;
        one.estimate.sample.peer_variables.stratum <= best.sample.peer_variables.stratum
            && one.estimate.radius <= 2.0 * best.distance
    };
    if let Some(index) = survivors
        .iter()
        .position(|one| Some(one.source) == current && is_good_enough(one))
    {
        survivors.swap(0, index);
    }
    survivors
}

/// The system peer's estimate, moved to the weighted mean of the survivors at its stratum.
pub fn combine(peer: &Estimate, survivors: &[Candidate]) -> Estimate {
    let stratum = peer.sample.peer_variables.stratum;
    let others = || {
        survivors
            .iter()
            .map(|one| &one.estimate)
            .filter(|one| one.sample.peer_variables.stratum == stratum)
    };
    let weight = |one: &Estimate| one.distance.max(1e-9).powi(-2);
    let total: f64 = others().map(weight).sum();
    let shift = others()
        .map(|one| weight(one) * (one.offset - peer.offset))
        .sum::<f64>()
        / total;
    let offset = peer.offset + shift;
    let radius = peer.radius + shift.abs();
    let deviation = others()
        .map(|one| (weight(one) / total * one.deviation).powi(2))
        .sum::<f64>()
        .sqrt();
    let sample = peer.sample.with_time(peer.sample.time.plus(shift));
    Estimate {
        sample,
        offset,
        radius,
        distance: radius + peer.distance - peer.radius,
        deviation,
        jitter: peer.jitter,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From offsets and distances in milliseconds.
    fn candidates(intervals: &[(f64, f64)]) -> Vec<Candidate> {
        let candidate = |(source, &(offset, distance)): (usize, &(f64, f64))| {
            let (offset, distance) = (offset * 1e-3, distance * 1e-3);
            let estimate = Estimate {
                offset,
                distance,
                radius: distance,
                jitter: 1e-4,
                ..Estimate::default()
            };
            Candidate {
                source,
                is_preferred: false,
                was_false: false,
                estimate,
            }
        };
        intervals.iter().enumerate().map(candidate).collect()
    }

    fn sources(chosen: Vec<Candidate>) -> Vec<usize> {
        chosen.iter().map(|one| one.source).collect()
    }

    #[test]
    fn a_majority_outvotes_and_a_tie_decides_nothing() {
        assert_eq!(
            sources(intersect(&candidates(&[
                (0.0, 5.0),
                (90.0, 1.0),
                (3.0, 5.0)
            ]))),
            [0, 2]
        );
        assert_eq!(
            sources(intersect(&candidates(&[(0.0, 5.0), (90.0, 1.0)]))),
            [0; 0]
        );
        assert_eq!(sources(intersect(&candidates(&[(7.0, 5.0)]))), [0]);
    }

    #[test]
    fn vague_sources_do_not_cast_out_a_sharp_one() {
        let all = candidates(&[(4.0, 10.0), (4.0, 10.0), (0.0, 0.02), (4.0, 10.0)]);
        assert_eq!(sources(cluster(intersect(&all), Some(0))), [2]);
    }

    #[test]
    fn the_outlier_is_cast_out_and_the_rest_are_weighed() {
        let survivors = cluster(candidates(&[(8.0, 20.0), (0.0, 10.0), (1.0, 20.0)]), None);
        let combined = combine(&survivors[0].estimate, &survivors);
        assert_eq!(sources(survivors), [1, 2]);
        assert!((combined.offset - 0.2e-3).abs() < 1e-9 && combined.radius > 10.1e-3);
    }
}
