//! Packet and frame formats.

pub mod auth;
pub mod checksum;
pub mod control;
pub mod frame;
pub mod headers;
pub mod kernel;
pub mod ntp;
pub mod nts;
pub mod plain;
pub mod steered;
pub mod trailer;
