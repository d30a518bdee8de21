//! Asking servers: the sockets behind `tockd query`, `tockd status`, `tockd-load` and upstream sources.

pub mod http;
pub mod key_exchange;
mod options;
mod probe;

pub use options::ClientOptions;
pub use probe::{Heard, Probe, nonce};
