//! What the timekeeper asks of a reference clock that gives it raw pulses or bytes.

use super::message::{CalendarContext, DecoderEvent};
use crate::time::{Raw, Stamp};

/// Turns a reference clock's raw input into samples, which it appends to `events`.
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
        at: Stamp<Raw>,
        bytes: &[u8],
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    );

    /// Takes the serial port's speed, from which the time of each byte is worked out.
    fn set_baud(&mut self, baud: u32);

    /// Why there are no samples, or only poor ones, with advice for the operator.
    fn problem(&self) -> Option<&'static str>;

    /// The measured width of the PPS pulse, in seconds.
    fn pulse_width(&self) -> Option<f64>;
}
