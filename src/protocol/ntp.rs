//! The 48-byte NTP header and its number formats.

use std::net::IpAddr;

use md5::{Digest, Md5};
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::time::leap_file::NTP_TO_UNIX;
use crate::time::snapshot::Reading;
use crate::time::{NANOS, Stamp, Utc};

pub const PORT: u16 = 123;
pub const HEADER_LEN: usize = 48;
/// About 60 ns: what reading the clock takes.
pub const PRECISION: i8 = -24;

pub mod mode {
    pub const ACTIVE: u8 = 1;
    pub const PASSIVE: u8 = 2;
    pub const CLIENT: u8 = 3;
    pub const SERVER: u8 = 4;
    pub const BROADCAST: u8 = 5;
    pub const CONTROL: u8 = 6;
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Header {
    pub flags: u8,
    pub stratum: u8,
    pub poll: i8,
    pub precision: i8,
    pub root_delay: U32,
    pub root_dispersion: U32,
    pub reference_id: [u8; 4],
    pub reference: U64,
    pub origin: U64,
    pub receive: U64,
    pub transmit: U64,
}

pub const fn flags(leap: u8, version: u8, mode: u8) -> u8 {
    leap << 6 | version << 3 | mode
}

impl Header {
    pub fn parse(packet: &[u8]) -> Option<&Self> {
        Some(Self::ref_from_prefix(packet).ok()?.0)
    }

    /// A version 4 request that reveals nothing of its sender.
    pub fn request(transmit: u64) -> Self {
        Self {
            flags: flags(0, 4, mode::CLIENT),
            transmit: transmit.into(),
            ..Self::default()
        }
    }

    /// The fields that describe our clock; version, mode, poll and stamps are left zero.
    pub fn describing(reading: &Reading) -> Self {
        let reference = if reading.is_synchronised() {
            timestamp(reading.updated).max(1)
        } else {
            0
        };
        Self {
            flags: flags(reading.leap, 0, 0),
            stratum: reading.stratum,
            precision: PRECISION,
            root_delay: short(reading.root_delay).into(),
            root_dispersion: short(reading.root_dispersion).into(),
            reference_id: reading.reference_id,
            reference: reference.into(),
            ..Self::default()
        }
    }

    pub fn leap(&self) -> u8 {
        self.flags >> 6
    }

    pub fn version(&self) -> u8 {
        self.flags >> 3 & 7
    }

    pub fn mode(&self) -> u8 {
        self.flags & 7
    }

    /// Whether it is in client mode, and of a version that we speak.
    #[inline(always)]
    pub fn is_from_client(&self) -> bool {
        self.mode() == mode::CLIENT && (1..=4).contains(&self.version())
    }

    pub fn kiss_code(&self) -> Option<[u8; 4]> {
        let is_code = self.stratum == 0 && self.reference_id.iter().all(u8::is_ascii_uppercase);
        is_code.then_some(self.reference_id)
    }

    pub fn root_distance(&self) -> f64 {
        short_seconds(self.root_delay) / 2.0 + short_seconds(self.root_dispersion)
    }
}

/// 32.32 seconds since 1900, wrapping in 2036.
pub fn timestamp(time: Stamp<Utc>) -> u64 {
    let fraction = ((time.nanos().rem_euclid(NANOS) as u64) << 32) / NANOS as u64;
    ((time.whole_seconds() + NTP_TO_UNIX) as u64) << 32 | fraction
}

/// The first instant at or after Unix time `earliest` that `timestamp` can mean.
pub fn resolve(timestamp: u64, earliest: i64) -> Stamp<Utc> {
    let seconds = ((timestamp >> 32) as u32).wrapping_sub((earliest + NTP_TO_UNIX) as u32);
    let nanos = ((timestamp & 0xffff_ffff) * NANOS as u64 + (1 << 31)) >> 32;
    Stamp::from_parts(earliest + i64::from(seconds), nanos as i64)
}

/// `later - earlier` in seconds, for stamps within 68 years of each other.
pub fn difference(later: u64, earlier: u64) -> f64 {
    later.wrapping_sub(earlier) as i64 as f64 / (1u64 << 32) as f64
}

/// Moves a stamp by up to half a minute, to within 2 parts in 10^9.
#[inline]
pub fn shifted(timestamp: u64, nanos: i64) -> u64 {
    const UNITS_PER_NANO_Q26: i64 = 288_230_376;
    timestamp.wrapping_add_signed(nanos.wrapping_mul(UNITS_PER_NANO_Q26) >> 26)
}

/// 16.16 seconds, rounded up and saturating, so that an error is never understated.
pub fn short(seconds: f64) -> u32 {
    (seconds * 65536.0).ceil() as u32
}

pub fn short_seconds(value: U32) -> f64 {
    f64::from(value.get()) / 65536.0
}

/// The reference id of a server that follows `address`.
pub fn reference_id(address: IpAddr) -> [u8; 4] {
    match address.to_canonical() {
        IpAddr::V4(address) => address.octets(),
        IpAddr::V6(address) => Md5::digest(address.octets())
            .first_chunk()
            .copied()
            .unwrap_or_default(),
    }
}

/// Letters where the id is a name, and an address otherwise.
pub fn reference_name(id: [u8; 4], stratum: u8) -> String {
    let letters = id.split(|&byte| byte == 0).next().unwrap_or_default();
    if (stratum <= 1 || &id == b"LOCL") && letters.iter().all(u8::is_ascii_alphanumeric) {
        String::from_utf8_lossy(letters).into_owned()
    } else {
        IpAddr::from(id).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_survive_2036_and_2038() {
        for unix in [1_800_000_000, 2_085_978_495, 2_085_978_496, 2_147_483_648] {
            let time = Stamp::from_parts(unix, 123_456_789);
            assert_eq!(resolve(timestamp(time), 1_700_000_000), time);
            let moved = shifted(timestamp(time), 900_000_000);
            assert!(difference(moved, timestamp(time.plus(0.9))).abs() < 2e-9);
        }
    }

    #[test]
    fn dispersion_rounds_up_and_saturates() {
        assert_eq!(
            (short(1e-9), short(1.0), short(1e9)),
            (1, 0x1_0000, u32::MAX)
        );
    }
}
