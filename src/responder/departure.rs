//! Foretells when each reply of a batch will leave, from how long earlier ones took.

use crate::time::{Raw, Stamp};

/// After this long without sending, the caches are cold and sending is slower.
const COLD_AFTER_NANOS: i64 = 1_000_000;
/// No forecast of one step goes beyond this, whatever was measured.
const MAX_NANOS: i64 = 100_000;

/// Follows a low quantile: a stamp is better a little early than in the future.
#[derive(Clone, Copy, Default)]
struct Typical(i64);

impl Typical {
    fn observe(&mut self, nanos: i64) {
        let stride = if self.0 == 0 {
            (nanos / 2).clamp(0, MAX_NANOS / 10)
        } else {
            self.0 / 16 + 32
        };
        self.0 = (self.0 + (nanos - self.0).clamp(-2 * stride, stride)).clamp(0, MAX_NANOS);
    }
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
    /// From the end of signing to the first departure, when warm and when cold.
    lead: [Typical; 2],
    step: Typical,
    /// Finishing one reply, when none of the batch is signed, and signing one.
    finishing: Typical,
    signing: Typical,
    last_send: Stamp<Raw>,
}

impl Forecaster {
    /// For a batch of `replies`, of which `signed` are yet to be signed.
    pub fn forecast(&mut self, now: Stamp<Raw>, replies: usize, signed: usize) -> Forecast {
        let is_cold =
            now.nanos_since(std::mem::replace(&mut self.last_send, now)) > COLD_AFTER_NANOS;
        let preparing = replies as i64 * self.finishing.0 + signed as i64 * self.signing.0;
        Forecast {
            first: preparing + self.lead[usize::from(is_cold)].0,
            step: self.step.0,
            is_cold,
        }
    }

    pub fn observe_finishing(&mut self, nanos: i64, replies: usize, signed: usize) {
        match signed {
            0 => self.finishing.observe(nanos / replies.max(1) as i64),
            _ => self
                .signing
                .observe((nanos - replies as i64 * self.finishing.0) / signed as i64),
        }
    }

    /// The first reply left this long after the batch was handed to the kernel.
    pub fn observe_lead(&mut self, forecast: &Forecast, nanos: i64) {
        self.lead[usize::from(forecast.is_cold)].observe(nanos);
    }

    pub fn observe_step(&mut self, nanos: i64) {
        self.step.observe(nanos);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_learns_lead_place_and_signing_and_shrugs_off_stalls() {
        let mut forecaster = Forecaster::default();
        for round in 1..300 {
            let stall = if round % 10 == 0 { 4_000_000 } else { 0 };
            let forecast = forecaster.forecast(Stamp::new(round * 1000), 8, 0);
            forecaster.observe_lead(&forecast, 3000 + stall);
            forecaster.observe_step(700 + stall);
            forecaster.observe_finishing(8 * 20, 8, 0);
            forecaster.observe_finishing(8 * 20 + 2 * 500, 8, 2);
        }
        let forecast = forecaster.forecast(Stamp::new(300_000), 4, 3);
        assert_eq!(
            (forecast.first, forecast.step),
            (3000 + 4 * 20 + 3 * 500, 700)
        );
    }
}
