//! Wire formats, free of I/O: NTP packets, their authentication, and the frames that carry them.

pub mod auth;
pub mod checksum;
pub mod control;
mod endpoints;
pub mod frame;
pub mod headers;
pub mod kernel;
pub mod ntp;
pub mod nts;
pub mod plain;
pub mod ptp;
pub mod steered;
pub mod trailer;

pub use endpoints::Endpoints;
