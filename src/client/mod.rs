//! The client's side of the network: the sockets with which `tockd query`, `tockd status`,
//! `tockd-load` and upstream sources ask a server.

pub mod http;
pub mod key_exchange;
mod options;
mod probe;
pub mod trust;

pub use options::ClientOptions;
pub use probe::{Probe, ProbeEvent, nonce};
