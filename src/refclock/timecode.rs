//! Turns a serial port's bytes, in whatever pieces they are read, into timestamped messages.

use super::message::TimedMessage;
use super::nmea::Nmea;
use super::spectracom::Spectracom;
use super::ubx::Ubx;
use crate::time::{Raw, Stamp};

/// The speed that is assumed until the real one is known.
pub const DEFAULT_BAUD: u32 = 9600;
/// A start bit, eight data bits and a stop bit.
const BITS_PER_BYTE: f64 = 10.0;

/// One byte from the serial port.
#[derive(Clone, Copy)]
pub struct ReceivedByte {
    pub value: u8,
    /// When the read that held the byte returned.
    pub read_at: Stamp<Raw>,
    /// When its start bit was sent, if the bytes of that read came back to back.
    pub started_at: Stamp<Raw>,
}

/// The parser for one serial timecode.
pub trait TimecodeFormat: Send {
    /// Whether a message's start is itself on time, rather than some way into its second.
    fn marks_the_second(&self) -> bool;

    /// Appends the messages that end with `byte`. `unix_guess` is for formats that have no year.
    fn parse(
        &mut self,
        byte: ReceivedByte,
        unix_guess: Option<i64>,
        messages: &mut Vec<TimedMessage>,
    );
}

/// A format's parser, with the speed of the port that feeds it.
pub struct Timecode {
    format: Box<dyn TimecodeFormat>,
    baud: u32,
}

impl Timecode {
    pub fn new(format: impl TimecodeFormat + 'static) -> Self {
        Self {
            format: Box::new(format),
            baud: DEFAULT_BAUD,
        }
    }

    pub fn gps() -> Self {
        Self::new(Gps::default())
    }

    /// `year` is the earliest that format 0, which has none, can mean.
    pub fn spectracom(year: Option<u32>) -> Self {
        Self::new(Spectracom::new(year))
    }

    pub(super) fn set_baud(&mut self, baud: u32) {
        self.baud = baud.max(1);
    }

    pub(super) fn marks_the_second(&self) -> bool {
        self.format.marks_the_second()
    }

    /// The messages that end in `bytes`, which a read returned at `read_at`.
    pub fn push(
        &mut self,
        read_at: Stamp<Raw>,
        bytes: &[u8],
        unix_guess: Option<i64>,
    ) -> Vec<TimedMessage> {
        let mut messages = Vec::new();
        for (index, &value) in bytes.iter().enumerate() {
            let bits_since_start = BITS_PER_BYTE * (bytes.len() - index) as f64;
            let byte = ReceivedByte {
                value,
                read_at,
                started_at: read_at.plus(-bits_since_start / f64::from(self.baud)),
            };
            self.format.parse(byte, unix_guess, &mut messages);
        }
        messages
    }
}

/// NMEA and UBX together, because a receiver may mix them on one port.
#[derive(Default)]
struct Gps {
    nmea: Nmea,
    ubx: Ubx,
}

impl TimecodeFormat for Gps {
    fn marks_the_second(&self) -> bool {
        false
    }

    fn parse(&mut self, byte: ReceivedByte, _: Option<i64>, messages: &mut Vec<TimedMessage>) {
        messages.extend(self.nmea.push(byte.read_at, byte.value));
        messages.extend(self.ubx.push(byte.read_at, byte.value));
    }
}

impl TimecodeFormat for Spectracom {
    fn marks_the_second(&self) -> bool {
        true
    }

    fn parse(
        &mut self,
        byte: ReceivedByte,
        unix_guess: Option<i64>,
        messages: &mut Vec<TimedMessage>,
    ) {
        if let Some((on_time, message)) = self.push(byte.started_at, byte.value, unix_guess) {
            messages.push(TimedMessage::new(on_time, message));
        }
    }
}
