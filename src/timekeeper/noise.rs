//! A source's scatter, from second differences, which no frequency error disturbs.

use std::collections::VecDeque;

use crate::time::{Raw, Stamp, Steady};

const WINDOW: usize = 32;
/// With fewer residuals an outlier cannot be told from the rest, so the largest is taken.
const FEWEST_FOR_QUANTILE: usize = 8;
/// The third quartile of a normal variable's size.
const QUARTILE: f64 = 1.15;

#[derive(Default)]
pub struct Noise {
    points: VecDeque<(Stamp<Raw>, Stamp<Steady>)>,
    residuals: VecDeque<f64>,
    variance: f64,
}

impl Noise {
    /// A standard deviation in seconds, which outliers do not inflate.
    pub fn deviation(&self) -> f64 {
        self.variance.sqrt().max(1e-9)
    }

    /// As much as the deviation could be, given how few residuals it may rest on.
    pub fn upper_deviation(&self) -> f64 {
        self.deviation() * (1.0 + 32.0 / self.residuals.len().max(2).pow(2) as f64)
    }

    pub fn add(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        self.points.truncate(2);
        self.points.push_front((at, time));
        let (Some(&middle), Some(&first)) = (self.points.get(1), self.points.get(2)) else {
            return;
        };
        let gain = |(at, time): (Stamp<Raw>, Stamp<Steady>)| {
            time.plus_nanos(first.0.nanos_since(at)).since(first.1)
        };
        let share = middle.0.since(first.0) / at.since(first.0);
        let residual = (gain(middle) - share * gain((at, time))).abs()
            / (1.0 + share.powi(2) + (1.0 - share).powi(2)).sqrt();
        self.residuals.truncate(WINDOW - 1);
        self.residuals.push_front(residual);

        let mut sizes = Vec::from(self.residuals.clone());
        let count = sizes.len();
        self.variance = if count < FEWEST_FOR_QUANTILE {
            sizes.into_iter().fold(0.0, f64::max).powi(2)
        } else {
            let robust = (*sizes
                .select_nth_unstable_by(count * 3 / 4, f64::total_cmp)
                .1
                / QUARTILE)
                .powi(2);
            // The quartile is quick but jumpy, so it only fences in a slower mean.
            let mean = self.variance
                + (residual.powi(2).min(9.0 * robust) - self.variance) / (8 * count) as f64;
            mean.clamp(robust / 4.0, robust * 4.0)
        };
    }
}
