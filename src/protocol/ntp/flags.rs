//! The first byte of every NTP packet: leap indicator, version and mode (RFC 5905 section 7.3).

use std::ops::BitOr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::time::LeapIndicator;

const LEAP_SHIFT: u8 = 6;
const LEAP_MASK: u8 = LeapIndicator::MASK;
const VERSION_SHIFT: u8 = 3;
const VERSION_MASK: u8 = 0b111;
const MODE_MASK: u8 = 0b111;

/// A version number as a packet gives it, from 0 to 7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version(u8);

impl Version {
    pub const V1: Self = Self(1);
    pub const V3: Self = Self(3);
    pub const V4: Self = Self(4);

    /// Whether we answer this version. Versions 1 to 4 have the same header.
    #[inline(always)]
    pub fn is_supported(self) -> bool {
        (Self::V1.0..=Self::V4.0).contains(&self.0)
    }

    #[inline(always)]
    pub const fn number(self) -> u8 {
        self.0
    }
}

/// The role of a packet's sender.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Mode {
    /// What version 1 sends, since it had no mode field.
    Reserved = 0,
    SymmetricActive = 1,
    SymmetricPassive = 2,
    Client = 3,
    Server = 4,
    Broadcast = 5,
    /// A control message, as `ntpq` sends (RFC 9327).
    Control = 6,
    /// A message in an implementation's own format, as `ntpdc` sends.
    Private = 7,
}

/// The leap indicator (2 bits), version (3 bits) and mode (3 bits), from the top down.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct Flags(pub u8);

impl Flags {
    /// Flags with no leap warning.
    #[inline(always)]
    pub const fn new(version: Version, mode: Mode) -> Self {
        Self(version.0 << VERSION_SHIFT | mode as u8)
    }

    /// The flags of a packet of any mode and length, unless it is empty.
    #[inline(always)]
    pub fn of_packet(packet: &[u8]) -> Option<Self> {
        packet.first().copied().map(Self)
    }

    #[inline(always)]
    pub const fn with_leap(self, leap: LeapIndicator) -> Self {
        Self(self.0 & !(LEAP_MASK << LEAP_SHIFT) | (leap as u8) << LEAP_SHIFT)
    }

    #[inline(always)]
    pub const fn leap(self) -> LeapIndicator {
        LeapIndicator::from_bits(self.0 >> LEAP_SHIFT)
    }

    #[inline(always)]
    pub const fn version(self) -> Version {
        Version(self.0 >> VERSION_SHIFT & VERSION_MASK)
    }

    #[inline(always)]
    pub const fn mode(self) -> Mode {
        match self.0 & MODE_MASK {
            0 => Mode::Reserved,
            1 => Mode::SymmetricActive,
            2 => Mode::SymmetricPassive,
            3 => Mode::Client,
            4 => Mode::Server,
            5 => Mode::Broadcast,
            6 => Mode::Control,
            _ => Mode::Private,
        }
    }
}

/// Joins flags that hold only a leap indicator to flags that hold only a version and a mode.
impl BitOr for Flags {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_rebuilt_from_its_three_fields() {
        for flags in (0..=u8::MAX).map(Flags) {
            let rebuilt = Flags::new(flags.version(), flags.mode()).with_leap(flags.leap());
            assert_eq!(rebuilt, flags);
        }
    }
}
