//! Counts of what became of requests, which each worker keeps and the monitor reads, and the
//! histograms and plots that are made of such counts.

pub mod histogram;
mod kinds;
pub mod plot;
pub mod senders;
mod tally;

pub use kinds::{Feature, Outcome, StampKind};
pub use tally::{Sketch, Tally, TallyWords, Totals, latency_histogram};
