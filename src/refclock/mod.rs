//! Reference clocks without their I/O: timecode decoders, and the labelling that turns pulses
//! into samples of UTC.

pub mod baud;
mod decoder;
pub mod gpsd;
mod labeller;
mod message;
pub mod nmea;
mod pulse_train;
mod receiver;
mod spectracom;
mod timecode;
pub mod ubx;
pub mod wwvb;

pub use decoder::Decoder;
pub use message::{CalendarContext, DecoderEvent, Message};
pub use timecode::{DEFAULT_BAUD, Timecode};

use self::receiver::SerialReceiver;
use crate::config::source::{Kind, Source};

/// The decoder for a source's pulses and bytes, or `None` if its driver delivers whole samples.
pub fn decoder_for(spec: &Source) -> Option<Box<dyn Decoder>> {
    match &spec.kind {
        Kind::Gps(port) => Some(Box::new(SerialReceiver::new(Timecode::gps(), spec, port))),
        Kind::Spectracom(port) => {
            let timecode = Timecode::spectracom(spec.year);
            Some(Box::new(SerialReceiver::new(timecode, spec, port)))
        }
        Kind::Wwvb(_) => {
            let timing = spec.kind.row().timing;
            let error = spec.error.unwrap_or(timing.error(spec.delay));
            Some(Box::new(wwvb::Wwvb::new(timing.delay(spec.delay), error)))
        }
        Kind::Shm(_)
        | Kind::Sock(_)
        | Kind::Phc(_)
        | Kind::Ntp(_)
        | Kind::Passive
        | Kind::Peer(_)
        | Kind::Broadcast(_)
        | Kind::System
        | Kind::Local => None,
    }
}
