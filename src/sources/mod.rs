//! The threads that read sources and hand the timekeeper events.

pub mod broadcast;
mod builder;
mod feed;
mod gpsd;
pub mod phc;
mod pps;
pub mod serial;
mod symmetric;
mod upstream;

pub use builder::{Mailbox, Opened, SourceBuilder, devices};
pub use feed::{Events, Task};
