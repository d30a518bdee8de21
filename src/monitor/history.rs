//! The recent past, for the dashboard's charts, in fixed memory.

use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;

use super::status::{Counts, Status};

const POINTS: usize = 360;

type Rates = BTreeMap<String, f64>;

#[derive(Serialize)]
struct Point {
    /// Seconds since the start, which no step of the clock disturbs.
    uptime: f64,
    /// Absent while unsynchronised.
    offset: Option<f64>,
    bound: Option<f64>,
    frequency_ppm: Option<f64>,
    outcomes: Rates,
    versions: Rates,
    paths: Rates,
}

#[derive(Serialize)]
pub struct Series {
    spacing: f64,
    points: VecDeque<Point>,
    #[serde(skip)]
    last: Option<Status>,
}

impl Series {
    pub fn new(spacing: f64) -> Self {
        Self { spacing, points: VecDeque::new(), last: None }
    }

    pub fn add(&mut self, now: &Status) {
        let last = self.last.get_or_insert_with(|| now.clone());
        let elapsed = now.uptime - last.uptime;
        if elapsed < self.spacing - 0.5 {
            return;
        }
        let rates = |now: &Counts, then: &Counts| {
            let rate = |(name, count): (&String, &u64)| {
                (name.clone(), count.saturating_sub(*then.get(name).unwrap_or(&0)) as f64 / elapsed)
            };
            now.iter().map(rate).filter(|(_, rate)| *rate > 0.0).collect()
        };
        let clock = Some(&now.report.clock).filter(|clock| clock.synchronised);
        self.points.push_back(Point {
            uptime: now.uptime,
            offset: clock.map(|clock| clock.offset),
            bound: clock.map(|clock| clock.bound),
            frequency_ppm: clock.map(|clock| clock.frequency_ppm),
            outcomes: rates(&now.traffic.outcomes, &last.traffic.outcomes),
            versions: rates(&now.traffic.versions, &last.traffic.versions),
            paths: rates(&now.traffic.paths, &last.traffic.paths),
        });
        self.points.drain(..self.points.len().saturating_sub(POINTS));
        *last = now.clone();
    }
}
