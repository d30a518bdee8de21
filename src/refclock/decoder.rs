//! What the timekeeper asks of a reference clock that gives it raw pulses, bytes or samples.

use super::health::Health;
use super::message::{CalendarContext, DecoderEvent};
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Steady};

/// Turns a reference clock's raw input into samples, which it appends to `events`. A decoder
/// implements the methods for the inputs that its driver sends.
///
/// Decoding belongs to the timekeeper and not to the drivers, so that a trace holds the raw input
/// and a replay runs the decoder too.
///
/// Nothing corrects a decoder's samples afterwards. It must itself apply the source's `delay` and
/// `error` options, set each sample's `interval` and `leap_warning`, and convert the code's time to
/// UTC and then, by `Timescale::steady_second`, to steady time.
pub trait Decoder: Send {
    /// Takes an edge, of either polarity, that was timestamped at `at`.
    fn pulse(&mut self, at: Stamp<Raw>, context: &CalendarContext, events: &mut Vec<DecoderEvent>);

    /// Takes the bytes that a read of the serial port returned at `at`.
    fn serial(
        &mut self,
        _at: Stamp<Raw>,
        _bytes: &[u8],
        _context: &CalendarContext,
        _events: &mut Vec<DecoderEvent>,
    ) {
    }

    /// Takes a whole sample from another program.
    fn whole_sample(&mut self, _sample: Sample<Steady>, _events: &mut Vec<DecoderEvent>) {}

    /// Takes the serial port's speed, from which the time of each byte is worked out.
    fn set_baud(&mut self, _baud: u32) {}

    /// Takes the news that the pulses come through a USB adapter.
    fn note_usb(&mut self) {}

    fn status(&self, now: Stamp<Raw>) -> DecoderStatus;
}

/// What a decoder has to show the operator.
#[derive(Default)]
pub struct DecoderStatus {
    /// Why there are no samples, or only poor ones, with advice.
    pub problem: Option<String>,
    /// Whether samples come, but without the accuracy that the configured pulse should give.
    pub is_degraded: bool,
    /// The measured width of the PPS pulse, in seconds.
    pub pulse_width: Option<f64>,
    pub health: Option<Health>,
}
