//! NTP's two fixed-point formats for time: timestamp and short (RFC 5905 section 6).

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::time::leap_file::NTP_TO_UNIX;
use crate::time::{NANOS, Stamp, Utc};

const FRACTION_BITS: u32 = 32;
const UNITS_PER_SECOND: u64 = 1 << FRACTION_BITS;

/// Seconds since 1900 in 32.32 fixed point. The seconds wrap every 136 years (an era), first in
/// 2036, so timestamps have differences but no order.
///
/// The bytes are in network order, so that the type can be a field of a packet. The compiler
/// cancels the byte swaps between one inlined operation and the next.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct NtpTimestamp(U64);

impl NtpTimestamp {
    /// The value that stands for an unknown time.
    pub const ZERO: Self = Self::from_bits(0);

    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(U64::new(bits))
    }

    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        self.0.get()
    }

    #[inline(always)]
    pub fn is_zero(self) -> bool {
        self == Self::ZERO
    }

    /// The timestamp of `time`, rounded down. The era is lost.
    #[inline]
    pub fn from_utc(time: Stamp<Utc>) -> Self {
        let nanos = time.nanos().rem_euclid(NANOS) as u64;
        let fraction = (nanos << FRACTION_BITS) / NANOS as u64;
        let seconds = (time.whole_seconds() + NTP_TO_UNIX) as u64;
        Self::from_bits(seconds << FRACTION_BITS | fraction)
    }

    /// Moves the first instant of an era on by one unit, so that it is not taken for unknown.
    pub fn avoiding_zero(self) -> Self {
        Self::from_bits(self.to_bits().max(1))
    }

    /// Settles the era: the first instant that this timestamp can mean at or after `earliest`,
    /// which is in Unix seconds.
    pub fn resolve(self, earliest: i64) -> Stamp<Utc> {
        let seconds = (self.to_bits() >> FRACTION_BITS) as u32;
        let fraction = self.to_bits() % UNITS_PER_SECOND;
        let seconds_after_earliest = seconds.wrapping_sub((earliest + NTP_TO_UNIX) as u32);
        let rounded_nanos = (fraction * NANOS as u64 + UNITS_PER_SECOND / 2) >> FRACTION_BITS;
        Stamp::from_parts(
            earliest + i64::from(seconds_after_earliest),
            rounded_nanos as i64,
        )
    }

    /// The difference `self - earlier` in seconds. It is right across the end of an era, provided
    /// that the two are within 68 years of each other.
    pub fn since(self, earlier: Self) -> f64 {
        let units = self.to_bits().wrapping_sub(earlier.to_bits()) as i64;
        units as f64 / UNITS_PER_SECOND as f64
    }

    /// Shifts the timestamp by up to half a minute either way, without a division. The shift is
    /// right to 2 parts in 10^9.
    #[inline(always)]
    pub fn plus_nanos(self, nanos: i64) -> Self {
        const SCALE_BITS: u32 = 26;
        /// 2^32 / 10^9 units in a nanosecond, times 2^`SCALE_BITS`.
        const SCALED_UNITS_PER_NANO: i64 = 288_230_376;
        let units = nanos.wrapping_mul(SCALED_UNITS_PER_NANO) >> SCALE_BITS;
        Self::from_bits(self.to_bits().wrapping_add_signed(units))
    }
}

/// Seconds in 16.16 fixed point, as the root delay and root dispersion are sent.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct NtpShort(U32);

impl NtpShort {
    const UNITS_PER_SECOND: f64 = 65536.0;

    /// Rounds `seconds` up, so that an error is never understated, and saturates.
    pub fn at_least(seconds: f64) -> Self {
        Self(U32::new((seconds * Self::UNITS_PER_SECOND).ceil() as u32))
    }

    pub fn seconds(self) -> f64 {
        f64::from(self.0.get()) / Self::UNITS_PER_SECOND
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_survive_2036_and_2038() {
        for unix in [1_800_000_000, 2_085_978_495, 2_085_978_496, 2_147_483_648] {
            let time = Stamp::from_parts(unix, 123_456_789);
            let timestamp = NtpTimestamp::from_utc(time);
            assert_eq!(timestamp.resolve(1_700_000_000), time);

            let shifted = timestamp.plus_nanos(900_000_000);
            assert!(shifted.since(NtpTimestamp::from_utc(time.plus(0.9))).abs() < 2e-9);
        }
    }

    #[test]
    fn dispersion_rounds_up_and_saturates() {
        assert_eq!(NtpShort::at_least(1e-9).as_bytes(), [0, 0, 0, 1]);
        assert_eq!(NtpShort::at_least(1.0).as_bytes(), [0, 1, 0, 0]);
        assert_eq!(NtpShort::at_least(1e9).as_bytes(), [0xff; 4]);
    }
}
