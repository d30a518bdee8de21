// BRIDGE: this whole file. Each item's comment gives what replaces it.

use super::{Header, KissCode, NtpTimestamp};
use crate::time::{Stamp, Utc};

/// `Mode::SymmetricActive`, `Mode::SymmetricPassive`, `Mode::Client` and so on.
pub mod mode {
    use crate::protocol::ntp::Mode;

    pub const ACTIVE: u8 = Mode::SymmetricActive as u8;
    pub const PASSIVE: u8 = Mode::SymmetricPassive as u8;
    pub const CLIENT: u8 = Mode::Client as u8;
    pub const SERVER: u8 = Mode::Server as u8;
    pub const BROADCAST: u8 = Mode::Broadcast as u8;
    pub const CONTROL: u8 = Mode::Control as u8;
}

/// `Flags::new(version, mode).with_leap(leap)`, or `Flags(byte)`.
#[cfg(test)]
pub const fn flags(leap: u8, version: u8, mode: u8) -> u8 {
    leap << 6 | version << 3 | mode
}

/// `NtpTimestamp::from_utc(time)`, with `.to_bits()` where a number is needed.
pub fn timestamp(time: Stamp<Utc>) -> u64 {
    NtpTimestamp::from_utc(time).to_bits()
}

/// `later.since(earlier)`, without the `.get()` on either.
#[cfg(test)]
pub fn difference(later: u64, earlier: u64) -> f64 {
    NtpTimestamp::from_bits(later).since(NtpTimestamp::from_bits(earlier))
}

impl Header {
    /// `header.flags.leap()`.
    pub fn leap(&self) -> u8 {
        self.flags.leap() as u8
    }

    /// `header.flags.version()`, with `.number()` where a number is needed.
    #[inline(always)]
    pub fn version(&self) -> u8 {
        self.flags.version().number()
    }
}

impl NtpTimestamp {
    /// Nothing, or `.to_bits()` where a number is needed.
    #[inline(always)]
    pub fn get(self) -> u64 {
        self.to_bits()
    }
}

#[cfg(test)]
impl super::NtpShort {
    /// `.seconds()`, in which one unit is 2^-16.
    pub fn get(self) -> u32 {
        (self.seconds() * 65536.0) as u32
    }
}

/// `NtpTimestamp::from_bits(bits)`.
impl From<u64> for NtpTimestamp {
    #[inline(always)]
    fn from(bits: u64) -> Self {
        Self::from_bits(bits)
    }
}

/// `KissCode::RATE` in place of `b"RATE"`.
impl PartialEq<[u8; 4]> for KissCode {
    fn eq(&self, letters: &[u8; 4]) -> bool {
        self.0 == *letters
    }
}
