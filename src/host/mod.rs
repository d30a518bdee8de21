//! The machine that we run on: its files, addresses, cores and threads.

pub mod addresses;
pub mod cores;
pub mod files;
pub mod holders;
pub mod logging;
pub mod state;
pub mod sysfs;
pub mod tcp;
pub mod threads;
