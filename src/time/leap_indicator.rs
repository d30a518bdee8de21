//! The leap indicator of RFC 5905 section 7.3.

/// The warning of a leap second at the end of the month, or that the clock is not synchronised.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum LeapIndicator {
    NoWarning = 0,
    Insert = 1,
    Delete = 2,
    Unsynchronised = 3,
}

impl LeapIndicator {
    /// The two bits that hold an indicator.
    pub const MASK: u8 = 0b11;

    /// The indicator in the two low bits of `bits`.
    #[inline(always)]
    pub const fn from_bits(bits: u8) -> Self {
        match bits & Self::MASK {
            0 => Self::NoWarning,
            1 => Self::Insert,
            2 => Self::Delete,
            _ => Self::Unsynchronised,
        }
    }

    /// The seconds that the announced leap adds to its day: 1, -1, or 0 if none is announced.
    pub const fn sign(self) -> i8 {
        match self {
            Self::Insert => 1,
            Self::Delete => -1,
            Self::NoWarning | Self::Unsynchronised => 0,
        }
    }
}
