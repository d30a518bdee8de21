//! Follows the least delay of the path to a server, and judges each sample by its excess over that.
//!
//! Queueing adds to the delay, and shifts the offset by up to half as much. So a sample at the
//! floor is as good as the path allows, and one far above it is nearly worthless.

use std::collections::VecDeque;

/// The number of delays that are kept. It is long, so that congestion does not outlast it.
const WINDOW: usize = 64;
/// This many delays in a row that are all well above the floor, and close together, are a new
/// route. Queueing scatters them.
const NEW_ROUTE_SAMPLES: usize = 6;
/// How many times their spread those delays must be above the floor.
const NEW_ROUTE_RATIO: f64 = 4.0;
/// The floor of a single sample is taken to be too high by this share of it. The share falls with
/// the square of their number.
const FIRST_FLOOR_SHARE: f64 = 0.25;
/// The floor on a deviation, in seconds: about the precision of a hardware timestamp.
const MIN_DEVIATION: f64 = 10e-9;

#[derive(Default)]
pub struct PathDelay {
    /// Round-trip delays in seconds, newest first.
    delays: VecDeque<f64>,
    floor: f64,
    /// The standard deviation of the offset of a sample at the floor.
    typical_deviation: f64,
}

impl PathDelay {
    pub fn add(&mut self, delay: f64) {
        self.delays.truncate(WINDOW - 1);
        self.delays.push_front(delay);
        if self.is_on_new_route() {
            self.delays.truncate(NEW_ROUTE_SAMPLES);
        }
        let mut sorted = Vec::from(self.delays.clone());
        sorted.sort_by(f64::total_cmp);
        self.floor = sorted[0];
        // Even the least delay has some queueing in it: about as much as sets the next few apart.
        let usual_excess = sorted[sorted.len() / 4] - self.floor;
        let unseen_excess = FIRST_FLOOR_SHARE * self.floor / sorted.len().pow(2) as f64;
        self.typical_deviation = (usual_excess.hypot(unseen_excess) / 2.0).max(MIN_DEVIATION);
    }

    fn is_on_new_route(&self) -> bool {
        let recent = self.delays.iter().take(NEW_ROUTE_SAMPLES).copied();
        let least = recent.clone().fold(f64::MAX, f64::min);
        let spread = recent.fold(0.0, f64::max) - least;
        self.delays.len() > NEW_ROUTE_SAMPLES && least - self.floor > NEW_ROUTE_RATIO * spread
    }

    /// The least round-trip delay of the present route, in seconds.
    pub fn floor(&self) -> f64 {
        self.floor
    }

    pub fn typical_deviation(&self) -> f64 {
        self.typical_deviation
    }

    /// The standard deviation of the offset of a sample with this delay.
    pub fn deviation(&self, delay: f64) -> f64 {
        self.typical_deviation.hypot((delay - self.floor) / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(milliseconds: impl Iterator<Item = f64>) -> PathDelay {
        let mut path = PathDelay::default();
        for delay in milliseconds {
            path.add(delay * 1e-3);
        }
        path
    }

    fn steady(floor: f64, count: u32) -> impl Iterator<Item = f64> {
        (0..count).map(move |index| floor + 0.1 * f64::from(index % 4))
    }

    #[test]
    fn congestion_leaves_the_floor_and_a_new_route_moves_it() {
        let queued = [31.0, 14.0, 52.0, 19.0, 27.0, 40.0, 13.0, 22.0];
        let congested = path(steady(10.0, 20).chain(queued));
        assert_eq!(congested.floor(), 10e-3);
        assert!(congested.deviation(10e-3) < 0.1e-3);
        assert!((congested.deviation(30e-3) - 10e-3).abs() < 0.1e-3);

        assert_eq!(path(steady(10.0, 20).chain(steady(25.0, 6))).floor(), 25e-3);
        assert_eq!(path(steady(10.0, 20).chain([4.0])).floor(), 4e-3);
    }
}
