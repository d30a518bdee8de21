//! Forecasts when each reply of a batch will leave, from how long earlier ones took.
//!
//! A basic reply must state its transmit time before it is sent. Every estimate here leans early:
//! a client takes an early timestamp for path delay, which its error bound covers, but a late one
//! would shrink that bound.

use crate::time::{Raw, Stamp};

/// After this long without sending, the caches are cold and sending is slower.
const COLD_AFTER_NANOS: i64 = 1_000_000;
/// No forecast of one step goes beyond this, whatever was measured.
const MAX_NANOS: i64 = 100_000;

/// Follows the lower third of a duration's distribution, in nanoseconds, by stochastic
/// approximation: it steps down twice as far as up, so that a stall hardly moves it.
#[derive(Clone, Copy, Default)]
struct LowQuantile(i64);

impl LowQuantile {
    fn observe(&mut self, nanos: i64) {
        let stride = if self.0 == 0 {
            (nanos / 2).clamp(0, MAX_NANOS / 10)
        } else {
            self.0 / 16 + 32
        };
        self.0 = (self.0 + (nanos - self.0).clamp(-2 * stride, stride)).clamp(0, MAX_NANOS);
    }
}

/// The replies of a batch that are yet to be timestamped and sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pending {
    pub replies: usize,
    /// How many of them are to be signed, with a symmetric key or by NTS.
    pub signed: usize,
}

/// Reply `n` of a batch leaves `first + n * step` nanoseconds after the clock was read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forecast {
    pub first: i64,
    pub step: i64,
    is_cold: bool,
}

#[derive(Default)]
pub struct Forecaster {
    /// From handing a batch to the kernel until its first departure, with warm and cold caches.
    warm_lead: LowQuantile,
    cold_lead: LowQuantile,
    /// From one departure to the next.
    step: LowQuantile,
    /// The time to finish one reply, and the further time to sign one.
    finishing: LowQuantile,
    signing: LowQuantile,
    last_send: Stamp<Raw>,
}

impl Forecaster {
    pub fn forecast(&mut self, now: Stamp<Raw>, pending: Pending) -> Forecast {
        let is_cold = now.nanos_since(self.last_send) > COLD_AFTER_NANOS;
        self.last_send = now;
        let preparing =
            pending.replies as i64 * self.finishing.0 + pending.signed as i64 * self.signing.0;
        Forecast {
            first: preparing + self.lead(is_cold).0,
            step: self.step.0,
            is_cold,
        }
    }

    fn lead(&mut self, is_cold: bool) -> &mut LowQuantile {
        if is_cold {
            &mut self.cold_lead
        } else {
            &mut self.warm_lead
        }
    }

    /// Learns that finishing a batch took this long after the clock was read.
    pub fn observe_finishing(&mut self, nanos: i64, pending: Pending) {
        if pending.signed == 0 {
            self.finishing
                .observe(nanos / pending.replies.max(1) as i64);
        } else {
            let signing = nanos - pending.replies as i64 * self.finishing.0;
            self.signing.observe(signing / pending.signed as i64);
        }
    }

    /// Learns that the first reply left this long after the batch was handed to the kernel.
    pub fn observe_lead(&mut self, forecast: &Forecast, nanos: i64) {
        self.lead(forecast.is_cold).observe(nanos);
    }

    pub fn observe_step(&mut self, nanos: i64) {
        self.step.observe(nanos);
    }

    /// For a step that is known and need not be learned.
    pub fn set_step(&mut self, nanos: i64) {
        self.step = LowQuantile(nanos.clamp(0, MAX_NANOS));
    }
}

/// How long after `handed_over` a batch was last seen waiting for the driver, which is a lower
/// bound on when it left. Gives nothing if the driver had it at the first look.
pub fn time_seen_waiting(
    handed_over: Stamp<Raw>,
    mut read_clock: impl FnMut() -> Stamp<Raw>,
    mut is_waiting: impl FnMut() -> bool,
) -> Option<i64> {
    let mut waited = None;
    while waited < Some(MAX_NANOS) {
        // The clock is read before the look, so that an interrupt between them is not counted.
        let elapsed = read_clock().nanos_since(handed_over);
        if !is_waiting() {
            break;
        }
        waited = Some(elapsed);
    }
    waited
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn pending(replies: usize, signed: usize) -> Pending {
        Pending { replies, signed }
    }

    #[test]
    fn it_learns_lead_place_and_signing_and_shrugs_off_stalls() {
        let mut forecaster = Forecaster::default();
        for round in 1..300 {
            let stall = if round % 10 == 0 { 4_000_000 } else { 0 };
            let forecast = forecaster.forecast(Stamp::new(round * 1000), pending(8, 0));
            forecaster.observe_lead(&forecast, 3000 + stall);
            forecaster.observe_step(700 + stall);
            forecaster.observe_finishing(8 * 20, pending(8, 0));
            forecaster.observe_finishing(8 * 20 + 2 * 500, pending(8, 2));
        }
        let forecast = forecaster.forecast(Stamp::new(300_000), pending(4, 3));
        assert_eq!(forecast.first, 3000 + 4 * 20 + 3 * 500);
        assert_eq!(forecast.step, 700);
    }

    #[test]
    fn a_driver_that_sends_from_its_interrupt_is_timed_from_below_and_not_awaited_for_long() {
        let seen_waiting = |taken_at: i64| {
            let now = Cell::new(1000);
            let read_clock = || {
                now.set(now.get() + 50);
                Stamp::new(now.get())
            };
            time_seen_waiting(Stamp::new(0), read_clock, || now.get() < taken_at)
        };
        assert_eq!(seen_waiting(900), None);
        assert_eq!(seen_waiting(7020), Some(7000));
        assert_eq!(seen_waiting(i64::MAX), Some(MAX_NANOS));
    }
}
