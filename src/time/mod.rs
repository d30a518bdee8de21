//! Time types, the leap table, and the snapshot through which time is published.

pub mod calendar;
pub mod host;
pub mod leap_file;
pub mod nic_clock;
pub mod sample;
pub mod seqlock;
pub mod snapshot;
mod stamp;
pub mod timescale;

pub use stamp::{Line, Mono, NANOS, Nic, Raw, Real, Stamp, Steady, Utc, nanos};

/// The loom test compiles `seqlock.rs` against its own module of this name.
use std::sync::atomic;
