//! Instants that carry their clock in their type, so that two clocks cannot be mixed.

use std::marker::PhantomData;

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
    /// CLOCK_REALTIME, which stamps pulses and sockets. Other programs can step it.
    Real,
    /// A network card's PTP clock.
    Nic,
    /// Unix time: UTC without its leap seconds.
    Utc,
    /// Unix time plus the leap seconds since start-up, so that it has no jumps.
    Steady,
}

/// Nanoseconds on clock `C`. Arithmetic saturates, since the values come from outside.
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

    pub const fn whole_seconds(self) -> i64 {
        self.0.div_euclid(NANOS)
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

    pub fn since(self, earlier: Self) -> f64 {
        self.nanos_since(earlier) as f64 * 1e-9
    }

    pub const fn midpoint(self, other: Self) -> Self {
        Self::new(self.0.midpoint(other.0))
    }
}

impl Stamp<Real> {
    /// Takes the host's clock at its word.
    pub const fn as_utc(self) -> Stamp<Utc> {
        Stamp::new(self.0)
    }
}

/// Seconds as rounded nanoseconds.
pub fn nanos(seconds: f64) -> i64 {
    (seconds * 1e9).round() as i64
}

/// A straight map from the oscillator to steady time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Line {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    /// Seconds gained on the oscillator each second.
    pub frequency: f64,
}

impl Line {
    pub fn time_at(&self, raw: Stamp<Raw>) -> Stamp<Steady> {
        let elapsed = self.time.plus_nanos(raw.nanos_since(self.at));
        elapsed.plus(raw.since(self.at) * self.frequency)
    }

    /// How far `time`, observed at `raw`, is ahead of the line.
    pub fn offset_of(&self, raw: Stamp<Raw>, time: Stamp<Steady>) -> f64 {
        time.since(self.time_at(raw))
    }
}
