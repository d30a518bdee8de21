//! Keeps the socket path's departure forecast true, by having the kernel timestamp the first and
//! last replies of a few batches.

use crate::responder::departure::{Forecast, Forecaster};
use crate::time::{Raw, Stamp};

/// The least time between surveyed batches, in seconds.
const INTERVAL: f64 = 0.005;
/// Timestamping delays a reply a little, so after the first `EAGER_BATCHES` only one batch in
/// `SPACING` is surveyed.
const SPACING: u64 = 8;
const EAGER_BATCHES: u64 = 64;

/// A reply whose transmit timestamp is awaited.
#[derive(Clone, Copy)]
pub struct Marked {
    /// The reply's receive timestamp, by which it is known when it comes back.
    pub receive: u64,
    /// Whether an interleaved client also wants its departure.
    pub is_wanted_by_client: bool,
}

#[derive(Default)]
pub struct Survey {
    batches: u64,
    handed_over: Stamp<Raw>,
    forecast: Forecast,
    replies: usize,
    first: Option<Marked>,
    last: Option<Marked>,
    first_left: Option<Stamp<Raw>>,
}

impl Survey {
    /// Counts a batch, and says whether to survey it.
    pub fn is_due(&mut self, now: Stamp<Raw>) -> bool {
        self.batches += 1;
        now.since(self.handed_over) >= INTERVAL
            && (self.batches < EAGER_BATCHES || self.batches.is_multiple_of(SPACING))
    }

    /// `last` is nothing for a batch of one.
    pub fn begin(&mut self, replies: usize, first: Option<Marked>, last: Option<Marked>) {
        self.replies = replies;
        self.first = first;
        self.last = last;
        self.first_left = None;
    }

    pub fn note_handover(&mut self, at: Stamp<Raw>, forecast: Forecast) {
        self.handed_over = at;
        self.forecast = forecast;
    }

    /// Learns from a reply's departure if it is a marked one, and gives that mark.
    pub fn observe(
        &mut self,
        receive: u64,
        left: Stamp<Raw>,
        forecaster: &mut Forecaster,
    ) -> Option<Marked> {
        if let Some(first) = self.first.take_if(|mark| mark.receive == receive) {
            self.first_left = Some(left);
            forecaster.observe_lead(&self.forecast, left.nanos_since(self.handed_over));
            return Some(first);
        }
        let last = self.last.take_if(|mark| mark.receive == receive)?;
        if let Some(first_left) = self.first_left {
            forecaster.observe_step(left.nanos_since(first_left) / (self.replies as i64 - 1));
        }
        Some(last)
    }
}
