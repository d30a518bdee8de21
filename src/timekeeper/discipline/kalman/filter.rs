//! One Kalman filter, under one assumption about the oscillator's wander and the pulse's colour.
//!
//! The states are the phase (s), the frequency (s/s), the coloured error of a GPS pulse (s), and
//! then each source's own offset (s). The frequency takes a random walk, with a standard deviation
//! of `wander` after one second, and the phase is its integral. So over a time t, their transition
//! matrix and process noise are
//!
//! ```text
//! F = | 1  t |        Q = wander² · | t³/3  t²/2 |
//!     | 0  1 |                      | t²/2  t    |
//! ```
//!
//! The coloured error is a first-order Gauss-Markov process, and each offset takes a random walk.

pub const PHASE: usize = 0;
pub const FREQUENCY: usize = 1;
pub const COLOUR: usize = 2;
/// The index of the first source's offset.
pub const OFFSETS: usize = 3;

/// The correlation time of a GPS pulse's coloured error, in seconds: about that of a receiver's
/// tracking loops and of multipath.
const COLOUR_TIME: f64 = 16.0;
/// No measurement is taken to be surer than this share of the variance of its prediction. It keeps
/// rounding from making the covariance indefinite after a long gap.
const MIN_NOISE_SHARE: f64 = 1e-12;

/// A linear combination of the states, as pairs of an index and a factor.
pub type Combination<'a> = &'a [(usize, f64)];

/// A measurement's difference from its prediction, and the variance of that difference.
#[derive(Clone, Copy, Debug)]
pub struct Innovation {
    pub value: f64,
    pub variance: f64,
}

#[derive(Clone)]
pub struct KalmanFilter {
    pub wander: f64,
    /// The standard deviation of the coloured error, in seconds.
    colour: f64,
    pub state: Vec<f64>,
    /// The square covariance matrix, row after row.
    covariance: Vec<f64>,
    /// The covariance times the last measurement's combination. It is kept to spare an allocation.
    scratch: Vec<f64>,
}

impl KalmanFilter {
    pub fn new(wander: f64, colour: f64) -> Self {
        let mut filter = Self {
            wander,
            colour,
            state: vec![0.0; OFFSETS],
            covariance: vec![0.0; OFFSETS * OFFSETS],
            scratch: Vec::new(),
        };
        filter.add_noise(&[(COLOUR, 1.0)], colour.powi(2));
        filter
    }

    /// The time update, over `elapsed` seconds: x = Fx and P = FPFᵀ + Q. `offset_walks` has the
    /// variance that each source's offset gains in a second.
    pub fn predict(&mut self, elapsed: f64, colour_decay: f64, offset_walks: &[f64]) {
        let size = self.state.len();
        self.add_multiple(PHASE, FREQUENCY, elapsed);
        self.scale(COLOUR, colour_decay);
        let walk = self.wander.powi(2) * elapsed;
        let covariance = &mut self.covariance;
        covariance[PHASE * size + PHASE] += walk * elapsed.powi(2) / 3.0;
        covariance[PHASE * size + FREQUENCY] += walk * elapsed / 2.0;
        covariance[FREQUENCY * size + PHASE] += walk * elapsed / 2.0;
        covariance[FREQUENCY * size + FREQUENCY] += walk;
        covariance[COLOUR * size + COLOUR] += self.colour.powi(2) * (1.0 - colour_decay.powi(2));
        for (index, walk) in (OFFSETS..size).zip(offset_walks) {
            covariance[index * size + index] += walk * elapsed;
        }
    }

    pub fn mean(&self, of: Combination<'_>) -> f64 {
        of.iter()
            .map(|&(index, factor)| factor * self.state[index])
            .sum()
    }

    pub fn variance(&self, of: Combination<'_>) -> f64 {
        let size = self.state.len();
        let mut variance = 0.0;
        for &(row, row_factor) in of {
            for &(column, factor) in of {
                variance += row_factor * factor * self.covariance[row * size + column];
            }
        }
        variance.max(0.0)
    }

    /// The measurement update, for a `measured` value of a combination, with white noise.
    pub fn correct(&mut self, of: Combination<'_>, measured: f64, noise: f64) -> Innovation {
        let size = self.state.len();
        self.scratch.clear();
        self.scratch.resize(size, 0.0);
        for &(index, factor) in of {
            let row = &self.covariance[index * size..][..size];
            for (sum, covariance) in self.scratch.iter_mut().zip(row) {
                *sum += factor * covariance;
            }
        }
        let prior = self.variance(of);
        let innovation = Innovation {
            value: measured - self.mean(of),
            variance: prior + noise.max(MIN_NOISE_SHARE * prior),
        };
        let precision = innovation.variance.recip();
        let rows = self.covariance.chunks_exact_mut(size);
        for ((state, row), with_row) in self.state.iter_mut().zip(rows).zip(&self.scratch) {
            *state += with_row * precision * innovation.value;
            for (covariance, with_column) in row.iter_mut().zip(&self.scratch) {
                // The product comes first, so that the matrix stays exactly symmetric.
                *covariance -= with_row * with_column * precision;
            }
        }
        innovation
    }

    /// Redefines the state `target` as itself plus `factor` times the state `source`.
    pub fn add_multiple(&mut self, target: usize, source: usize, factor: f64) {
        let size = self.state.len();
        self.state[target] += factor * self.state[source];
        for column in 0..size {
            let added = factor * self.covariance[source * size + column];
            self.covariance[target * size + column] += added;
        }
        for row in self.covariance.chunks_exact_mut(size) {
            row[target] += factor * row[source];
        }
    }

    /// Multiplies a state by `factor`. Zero makes it a known zero.
    pub fn scale(&mut self, index: usize, factor: f64) {
        let size = self.state.len();
        self.state[index] *= factor;
        for other in 0..size {
            self.covariance[index * size + other] *= factor;
            self.covariance[other * size + index] *= factor;
        }
    }

    /// Adds one random error of this variance to the states, each by its factor.
    pub fn add_noise(&mut self, to: Combination<'_>, variance: f64) {
        let size = self.state.len();
        for &(row, row_factor) in to {
            for &(column, factor) in to {
                self.covariance[row * size + column] += row_factor * factor * variance;
            }
        }
    }

    /// Appends a state that is a known zero.
    pub fn push_state(&mut self) {
        let size = self.state.len();
        let mut covariance = Vec::with_capacity((size + 1).pow(2));
        for row in self.covariance.chunks_exact(size) {
            covariance.extend(row);
            covariance.push(0.0);
        }
        covariance.resize((size + 1).pow(2), 0.0);
        self.covariance = covariance;
        self.state.push(0.0);
    }

    pub fn remove_state(&mut self, index: usize) {
        let size = self.state.len();
        let mut place = 0;
        self.covariance.retain(|_| {
            let is_kept = place / size != index && place % size != index;
            place += 1;
            is_kept
        });
        self.state.remove(index);
    }
}

/// The share of the coloured error that is left after `elapsed` seconds.
pub fn colour_decay(elapsed: f64) -> f64 {
    (-elapsed / COLOUR_TIME).exp()
}
