//! Timecode decoders, and the labelling that turns pulses into samples of UTC.

pub mod baud;
pub mod gpsd;
mod labeller;
mod message;
pub mod nmea;
mod receiver;
mod spectracom;
mod timecode;
mod trains;
pub mod ubx;
pub mod wwvb;
pub mod wwvb_frame;

pub use message::{Context, Finding, Message};
pub use receiver::{Receiver, Wiring};
pub use timecode::Timecode;
