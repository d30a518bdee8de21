//! Events in, snapshots out: label, filter, select, combine, discipline. It does no I/O.

mod allan;
mod belief;
mod clock;
mod discipline;
mod event;
mod filter;
mod keeper;
mod leaps;
mod lock;
mod noise;
pub mod replay;
pub mod report;
mod select;
mod source;
pub mod trace;
mod vote;

pub use event::{Event, Notice};
pub use keeper::Timekeeper;
