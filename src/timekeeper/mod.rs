//! The timekeeper turns events from the sources into snapshots of the served clock.
//!
//! A sample passes through these stages: decoding and labelling (`refclock`), the clock filter
//! (`filter`), selection and combining (`selector`, `vote`, `select`), and the discipline
//! (`clock`). Nothing here does I/O or reads a clock, so the daemon, `tockd replay` and the tests
//! all run the same code.

mod allan;
mod clock;
mod discipline;
mod error_bound;
mod event;
mod filter;
mod keeper;
mod leaps;
mod numbering;
mod path;
pub mod replay;
pub mod report;
mod select;
mod selector;
#[cfg(test)]
mod simulations;
mod smear;
mod source;
mod sync_state;
pub mod trace;
mod vote;

pub use event::{Event, Notice, SourceEvent};
pub use keeper::Timekeeper;
