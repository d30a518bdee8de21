//! A serial line's bytes, in whatever pieces they come, as messages.

use super::message::Message;
use super::nmea::Nmea;
use super::spectracom::Spectracom;
use super::ubx::Ubx;
use crate::time::{Raw, Stamp};

enum Decoder {
    Gps(Nmea, Ubx),
    Spectracom(Spectracom),
}

pub struct Timecode {
    decoder: Decoder,
    pub(super) baud: u32,
}

impl Timecode {
    pub fn gps() -> Self {
        Self {
            decoder: Decoder::Gps(Nmea::default(), Ubx::default()),
            baud: 9600,
        }
    }

    pub fn spectracom(year: Option<u32>) -> Self {
        Self {
            decoder: Decoder::Spectracom(Spectracom::new(year)),
            baud: 9600,
        }
    }

    /// Whether a message's start is itself on time, rather than some way into its second.
    pub fn marks_the_second(&self) -> bool {
        matches!(self.decoder, Decoder::Spectracom(_))
    }

    /// The messages that end in `bytes`, which a read returned at `at`.
    pub fn push(
        &mut self,
        at: Stamp<Raw>,
        bytes: &[u8],
        guess: Option<i64>,
    ) -> Vec<(Stamp<Raw>, Message)> {
        let mut messages = Vec::new();
        for (index, &byte) in bytes.iter().enumerate() {
            match &mut self.decoder {
                Decoder::Gps(nmea, ubx) => {
                    messages.extend(nmea.push(at, byte));
                    messages.extend(ubx.push(byte).map(|message| (at, message)));
                }
                Decoder::Spectracom(decoder) => {
                    let bits_since = 10.0 * (bytes.len() - index) as f64;
                    messages.extend(decoder.push(
                        at.plus(-bits_since / f64::from(self.baud)),
                        byte,
                        guess,
                    ));
                }
            }
        }
        messages
    }
}
