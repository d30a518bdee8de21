//! The drivers: threads that read devices and network sources, and send the timekeeper events.
//!
//! The table in `config/source/kinds.rs` describes each kind of source, and says how to add one.
//! [`driver_for`] links each kind to its [`Driver`].

pub mod broadcast;
mod broadcast_client;
mod builder;
mod context;
mod driver;
mod feed;
mod gpsd;
mod host_clock;
pub mod phc;
mod pps;
mod pulse_input;
mod remote;
mod running;
pub mod serial;
mod symmetric;
mod upstream;

pub use builder::{SourceBuilder, devices};
pub use context::SourceContext;
pub use driver::{CheckAction, Driver, Mailbox, Opened};
pub use feed::{Events, Task};
pub use running::RunningSources;

use crate::config::source::Kind;
use crate::refclock::Timecode;

/// The driver for a kind of source, at the address that `kind` holds.
pub fn driver_for(kind: &Kind) -> Box<dyn Driver + '_> {
    match kind {
        Kind::Gps(port) => Box::new(serial::SerialDriver {
            port,
            timecode: Timecode::gps,
            prompt: None,
        }),
        Kind::Spectracom(port) => Box::new(serial::SerialDriver {
            port,
            timecode: || Timecode::spectracom(None),
            prompt: Some(b"T"),
        }),
        Kind::Wwvb(input) => Box::new(pulse_input::PulseDriver {
            input,
            is_coded: true,
        }),
        Kind::Pps(input) => Box::new(pulse_input::PulseDriver {
            input,
            is_coded: false,
        }),
        Kind::Shm(unit) => Box::new(gpsd::ShmDriver { unit: *unit }),
        Kind::Sock(path) => Box::new(gpsd::SockDriver { path }),
        Kind::Phc(path) => Box::new(phc::PhcDriver { path }),
        Kind::Ntp(host) => Box::new(upstream::UpstreamDriver { host }),
        Kind::Passive => Box::new(symmetric::PassivePeerDriver),
        Kind::Peer(host) => Box::new(symmetric::ActivePeerDriver { host }),
        Kind::Broadcast(interface) => Box::new(broadcast_client::BroadcastDriver { interface }),
        Kind::System | Kind::Local => Box::new(host_clock::HostClockDriver),
    }
}
