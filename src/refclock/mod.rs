//! Reference clocks without their I/O: timecode decoders, and the labelling that turns pulses
//! into samples of UTC.

mod bare_pulse;
pub mod baud;
mod decoder;
mod epoch;
pub mod gpsd;
pub mod health;
mod label_screen;
mod labeller;
mod message;
pub mod nmea;
mod on_time_edge;
mod pulse_train;
mod pulse_wiring;
mod receiver;
mod spectracom;
mod timecode;
pub mod ubx;
mod veto;
mod writer;
pub mod wwvb;

pub use decoder::{Decoder, DecoderStatus};
pub use message::{CalendarContext, DecoderEvent, Message, OtherSources};
pub use pulse_wiring::names_usb_port;
pub use timecode::{DEFAULT_BAUD, Timecode};

use self::bare_pulse::BarePulse;
use self::receiver::SerialReceiver;
use self::writer::{Channel, Writer};
use crate::config::source::{Kind, Source};

/// The decoder for a source's input, or `None` if its driver's samples are used as they come.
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
        Kind::Pps(input) => Some(Box::new(BarePulse::new(spec, input))),
        Kind::Shm(unit) => Some(Box::new(Writer::new(spec, Channel::of_unit(*unit)))),
        Kind::Sock(path) => Some(Box::new(Writer::new(spec, Channel::of_socket(path)))),
        Kind::Phc(_)
        | Kind::Ntp(_)
        | Kind::Passive
        | Kind::Peer(_)
        | Kind::Broadcast(_)
        | Kind::System
        | Kind::Local => None,
    }
}
