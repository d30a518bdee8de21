//! Starts and supervises the threads of `tockd serve`.

mod cards;
mod certificate;
mod confinement;
mod host_clock;
pub mod materials;
mod post;
mod recorder;
mod startup;
mod supervisor;
mod timekeeping;

pub use startup::Daemon;
