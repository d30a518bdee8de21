//! The three programs of tockd, a stratum-1 NTP server. This library is no interface of its own:
//! the stable ones are the commands, settings, routes and file formats in `docs/`.
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)
)]

mod alarm;
mod association;
mod cli;
mod client;
mod config;
mod daemon;
mod host;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
// The generator is a program of its own, built from the library's private parts.
#[path = "../tools/load/mod.rs"]
mod load;
mod monitor;
mod protocol;
mod refclock;
mod responder;
mod shared;
mod simulator;
mod sources;
mod stats;
mod sys;
#[cfg(test)]
mod testing;
mod text;
mod time;
mod timekeeper;
mod workers;
mod xdp;

#[doc(hidden)]
pub use cli::{tockd, tockd_load, tockd_sim};
