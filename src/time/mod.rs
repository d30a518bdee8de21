//! Time types, the leap table, and the snapshot through which time is published.
//!
//! The served clock is a map from the free-running oscillator ([`Raw`]) to a timescale without
//! leap seconds ([`Steady`]), and from there to [`Utc`]. Timestamps taken on other clocks are first
//! converted to the oscillator's time, by [`host`] or [`nic_clock`].
//!
//! Throughout the crate, an `f64` duration is in seconds and a frequency is fractional, so that
//! 1e-6 is 1 ppm. A field named `at` is a reading of the oscillator, and a field named `time` is
//! what another clock read at that instant.

pub mod calendar;
pub mod host;
pub mod leap_file;
mod leap_indicator;
pub mod nic_clock;
pub mod noise;
pub mod sample;
pub mod seqlock;
pub mod snapshot;
mod stamp;
pub mod timescale;

pub use leap_indicator::LeapIndicator;
pub use stamp::{Line, Mono, NANOS, Nic, Raw, Real, Stamp, Steady, Utc, nanos};

/// The atomics of `seqlock.rs`. The loom test compiles that file with loom's under this name.
use std::sync::atomic;
