//! Counts of what became of requests: kept by each worker, read by the monitor.

pub mod histogram;
mod kinds;
pub mod plot;
mod tally;

pub use kinds::{Feature, Outcome, StampKind};
pub use tally::{Sketch, Tally, TallyWords, Totals, latency_histogram};
