//! Timestamps that carry their clock in their type, so that mixing two clocks does not compile.

use std::marker::PhantomData;

/// The nanoseconds in a second.
pub const NANOS: i64 = 1_000_000_000;

macro_rules! clocks {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name;
    )*};
}

clocks! {
    /// CLOCK_MONOTONIC_RAW: the free-running oscillator, which nothing steers.
    Raw,
    /// CLOCK_MONOTONIC, which XDP reads. Other programs can slew it.
    Mono,
    /// CLOCK_REALTIME, the clock of PPS and socket timestamps. Other programs can step it.
    Real,
    /// A NIC's PTP hardware clock (PHC), the clock of hardware timestamps.
    Nic,
    /// Unix time: UTC without its leap seconds.
    Utc,
    /// Steady time: Unix time plus the leap seconds since start-up, so that it has no jumps.
    Steady,
}

/// A timestamp in nanoseconds on clock `C`.
///
/// Arithmetic saturates, because the values come from packets and devices and must not panic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp<C>(i64, PhantomData<C>);

impl<C: Copy> Stamp<C> {
    pub const fn new(nanos: i64) -> Self {
        Self(nanos, PhantomData)
    }

    pub const fn from_parts(seconds: i64, nanos: i64) -> Self {
        Self::new(seconds.saturating_mul(NANOS).saturating_add(nanos))
    }

    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// The timestamp in seconds, rounded down.
    pub const fn whole_seconds(self) -> i64 {
        self.0.div_euclid(NANOS)
    }

    /// The nanoseconds past [`Self::whole_seconds`], which are never negative.
    pub const fn subsecond_nanos(self) -> i64 {
        self.0.rem_euclid(NANOS)
    }

    pub const fn plus_nanos(self, nanos: i64) -> Self {
        Self::new(self.0.saturating_add(nanos))
    }

    pub fn plus(self, seconds: f64) -> Self {
        self.plus_nanos(nanos(seconds))
    }

    pub const fn nanos_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The seconds from `earlier` to this timestamp, which are negative if it is in fact later.
    pub fn since(self, earlier: Self) -> f64 {
        self.nanos_since(earlier) as f64 * 1e-9
    }

    pub const fn midpoint(self, other: Self) -> Self {
        Self::new(self.0.midpoint(other.0))
    }
}

impl Stamp<Real> {
    /// Reads a CLOCK_REALTIME timestamp as UTC, which assumes that the host's clock is right.
    pub const fn as_utc(self) -> Stamp<Utc> {
        Stamp::new(self.0)
    }
}

/// Converts seconds to the nearest number of nanoseconds.
pub fn nanos(seconds: f64) -> i64 {
    (seconds * 1e9).round() as i64
}

/// A linear map from the oscillator to steady time: a clock that reads `time` when the oscillator
/// reads `at`, and has a constant frequency.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Line {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    /// The seconds that this clock gains on the oscillator each second.
    pub frequency: f64,
}

impl Line {
    /// The line through a point that runs at the oscillator's own, uncorrected rate.
    pub fn nominal(at: Stamp<Raw>, time: Stamp<Steady>) -> Self {
        Self {
            at,
            time,
            frequency: 0.0,
        }
    }

    pub fn time_at(&self, raw: Stamp<Raw>) -> Stamp<Steady> {
        // Only the small frequency term goes through floating point, so no nanoseconds are lost.
        let nominal = self.time.plus_nanos(raw.nanos_since(self.at));
        nominal.plus(raw.since(self.at) * self.frequency)
    }

    /// The seconds by which `time`, observed at `raw`, is ahead of the line.
    pub fn offset_of(&self, raw: Stamp<Raw>, time: Stamp<Steady>) -> f64 {
        time.since(self.time_at(raw))
    }
}
