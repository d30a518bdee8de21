//! The threads that read sources and hand the timekeeper events.

pub mod broadcast;
mod feed;
mod gpsd;
pub mod phc;
mod pps;
pub mod serial;
mod sources;
mod symmetric;
mod upstream;

pub use feed::{Events, Task};
pub use sources::{Mailbox, Opened, Workshop, devices};
