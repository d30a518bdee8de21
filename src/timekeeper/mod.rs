//! Events in, snapshots out: label, filter, select, combine, discipline. It does no I/O.

mod allan;
mod clock;
mod discipline;
mod error_bound;
mod event;
mod filter;
mod keeper;
mod leaps;
mod noise;
pub mod replay;
pub mod report;
mod select;
mod selector;
#[cfg(test)]
mod simulations;
mod source;
mod sync_state;
pub mod trace;

pub use event::{Event, Notice};
pub use keeper::Timekeeper;
