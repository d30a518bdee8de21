//! Starts and supervises the threads of `tockd serve`.

mod certificate;
mod confinement;
mod dispatch;
mod handles;
mod host_clock;
pub mod preflight;
mod recorder;
pub mod reloadable;
mod startup;
mod supervisor;
mod timekeeping;
mod timestamping;

pub use startup::Daemon;
pub use timestamping::ONLY_PTP_IS_STAMPED;
