//! The three programs of tockd, a stratum-1 NTP server. This library is no interface of its own:
//! the stable ones are the commands, settings, routes and file formats in `docs/`.
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)
)]

mod auth;
mod cli;
mod client;
mod config;
mod daemon;
mod host;
mod input;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod live;
mod load;
mod monitor;
mod nts;
mod peer;
mod refclock;
mod respond;
mod serve;
mod sim;
#[cfg(test)]
mod simulations;
mod stats;
mod sys;
#[cfg(test)]
mod testing;
mod text;
mod time;
mod timekeeper;
mod wire;

#[doc(hidden)]
pub use cli::{tockd, tockd_load, tockd_sim};
