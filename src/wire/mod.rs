//! Packet and frame formats.

pub mod checksum;
pub mod control;
pub mod frame;
pub mod kernel;
pub mod ntp;
pub mod trailer;
