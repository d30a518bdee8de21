//! The recent past, for the charts and the latency log. All of its memory is taken at the start.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

use super::status::{Counts, Status, VERSIONS};
use crate::protocol::kernel::LATENCY_BUCKETS;
use crate::shared::counters::ReplyPath;
use crate::stats::histogram::Interval;
use crate::stats::{Outcome, Totals, latency_histogram};
use crate::timekeeper::report::SourceReport;

/// How many points each series keeps.
const POINTS: usize = 360;
/// How many sources have their offsets kept.
const SOURCES: usize = 16;
/// How many seconds early a point may be taken. The status is sampled about once a second, so
/// without this a sample that came just too soon would put the point off by a whole second.
const SPACING_TOLERANCE: f64 = 0.5;

/// A ring buffer of the latest values. It iterates and serialises oldest first.
pub struct Recent<T> {
    slots: VecDeque<T>,
    /// How many slots, at the back, hold real values.
    filled: usize,
}

impl<T: Clone> Recent<T> {
    /// Fills the slots with copies of `blank`, so that the process's memory does not grow later.
    pub fn new(capacity: usize, blank: T) -> Self {
        Self {
            slots: vec![blank; capacity].into(),
            filled: 0,
        }
    }

    pub fn push(&mut self, value: T) {
        self.slots.pop_front();
        self.slots.push_back(value);
        self.filled = self.slots.len().min(self.filled + 1);
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().skip(self.slots.len() - self.filled)
    }
}

impl<T: Clone + Serialize> Serialize for Recent<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

/// The latency counts of one interval of the latency log, which lasts about a minute.
#[derive(Clone)]
pub struct Minute {
    start: SystemTime,
    length: Duration,
    buckets: [u64; LATENCY_BUCKETS as usize],
}

impl Minute {
    pub fn ending_now(length: Duration, counted: &Totals) -> Self {
        Self {
            start: SystemTime::now() - length,
            length,
            buckets: counted.counts.latency,
        }
    }

    pub fn interval(&self) -> Interval {
        Interval {
            tag: "",
            start: self.start,
            length: self.length,
            histogram: latency_histogram(&self.buckets),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Rate {
    name: &'static str,
    per_second: f64,
}

/// The rates of `N` named counters. They serialise as a map that leaves out the zeros.
#[derive(Clone)]
struct Rates<const N: usize>([Rate; N]);

impl<const N: usize> Rates<N> {
    /// The rates between two readings of the counters, taken `elapsed` seconds apart.
    fn between(names: &[&'static str], now: &Counts, then: &Counts, elapsed: f64) -> Self {
        Self(std::array::from_fn(|index| {
            let name = names[index];
            let count = |counts: &Counts| counts.get(name).copied().unwrap_or(0);
            Rate {
                name,
                per_second: count(now).saturating_sub(count(then)) as f64 / elapsed,
            }
        }))
    }
}

impl<const N: usize> Default for Rates<N> {
    fn default() -> Self {
        Self([Rate::default(); N])
    }
}

impl<const N: usize> Serialize for Rates<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0
            .into_iter()
            .filter(|rate| rate.per_second > 0.0)
            .map(|rate| (rate.name, rate.per_second))
            .collect::<BTreeMap<_, _>>()
            .serialize(serializer)
    }
}

#[derive(Clone, Default, Serialize)]
struct Point {
    /// Seconds since the start, which no step of the clock disturbs.
    uptime: f64,
    /// The clock's offset. It, the bound and the frequency are null while unsynchronised.
    offset: Option<f64>,
    bound: Option<f64>,
    frequency_ppm: Option<f64>,
    /// In the order of `Series::sources`, and null without a recent sample.
    source_offsets: [Option<f32>; SOURCES],
    outcomes: Rates<{ Outcome::NAMES.len() }>,
    versions: Rates<{ VERSIONS.len() }>,
    paths: Rates<{ ReplyPath::NAMES.len() }>,
}

/// Evenly spaced points for the charts, in the shape of `/history.json`.
#[derive(Serialize)]
pub struct Series {
    /// The seconds between points.
    spacing: f64,
    /// What the sources are called.
    sources: Vec<String>,
    points: Recent<Point>,
    /// The status at the latest point, from which the next rates are measured.
    #[serde(skip)]
    last: Option<Status>,
}

impl Series {
    pub fn new(spacing: f64) -> Self {
        Self {
            spacing,
            sources: Vec::new(),
            points: Recent::new(POINTS, Point::default()),
            last: None,
        }
    }

    /// Each source's offset in its place. A new source takes the place of one that has gone.
    fn source_offsets(&mut self, sources: &[SourceReport]) -> [Option<f32>; SOURCES] {
        let titles: Vec<_> = sources.iter().map(SourceReport::title).collect();
        let mut offsets = [None; SOURCES];
        for (source, title) in sources.iter().zip(&titles) {
            let place = self.sources.iter().position(|known| known == title);
            if let Some(place) = place.or_else(|| self.make_place(title, &titles)) {
                let recent = source.last.as_ref().filter(|_| !source.failing);
                offsets[place] = recent.map(|last| last.offset as f32);
            }
        }
        offsets
    }

    fn make_place(&mut self, title: &str, present: &[String]) -> Option<usize> {
        if self.sources.len() < SOURCES {
            self.sources.push(title.into());
            return Some(self.sources.len() - 1);
        }
        let place = self.sources.iter().position(|old| !present.contains(old))?;
        self.sources[place] = title.into();
        for point in &mut self.points.slots {
            point.source_offsets[place] = None;
        }
        Some(place)
    }

    /// Adds a point for the status `now`, if one is due.
    pub fn add(&mut self, now: &Status) {
        let elapsed = now.uptime - self.last.get_or_insert_with(|| now.clone()).uptime;
        let is_due = elapsed >= self.spacing - SPACING_TOLERANCE;
        let Some(last) = self.last.take_if(|_| is_due) else {
            return;
        };
        let source_offsets = self.source_offsets(&now.report.sources);
        let clock = now.report.clock.synchronised.then_some(&now.report.clock);
        self.points.push(Point {
            uptime: now.uptime,
            offset: clock.map(|clock| clock.offset),
            bound: clock.map(|clock| clock.bound),
            frequency_ppm: clock.map(|clock| clock.frequency_ppm),
            source_offsets,
            outcomes: Rates::between(
                Outcome::NAMES,
                &now.traffic.outcomes,
                &last.traffic.outcomes,
                elapsed,
            ),
            versions: Rates::between(
                VERSIONS,
                &now.traffic.versions,
                &last.traffic.versions,
                elapsed,
            ),
            paths: Rates::between(
                ReplyPath::NAMES,
                &now.traffic.paths,
                &last.traffic.paths,
                elapsed,
            ),
        });
        self.last = Some(now.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_values_show_and_their_room_never_changes() {
        let mut recent = Recent::new(3, 0);
        let room = recent.slots.capacity();
        for expected in ["[]", "[1]", "[1,2]", "[1,2,3]", "[2,3,4]", "[3,4,5]"] {
            assert_eq!(serde_json::to_string(&recent).unwrap(), expected);
            assert_eq!(recent.slots.capacity(), room);
            recent.push(recent.iter().last().map_or(1, |last| last + 1));
        }
    }

    #[test]
    fn rates_are_named_and_leave_out_what_did_not_happen() {
        let counts = |pairs: &[(&str, u64)]| {
            pairs
                .iter()
                .map(|(name, count)| ((*name).into(), *count))
                .collect()
        };
        let then = counts(&[("xdp", 10), ("socket", 7)]);
        let now = counts(&[("xdp", 15), ("socket", 7), ("kernel", 8)]);
        let rates = Rates::<3>::between(ReplyPath::NAMES, &now, &then, 2.0);
        assert_eq!(
            serde_json::to_string(&rates).unwrap(),
            r#"{"kernel":4.0,"xdp":2.5}"#
        );
    }
}
