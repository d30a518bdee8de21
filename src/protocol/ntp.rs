//! The 48-byte NTP header (RFC 5905 section 7.3), and the types of its fields.

mod flags;
mod reference_id;
mod time_formats;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub use flags::{Flags, Mode, Version};
pub use reference_id::{KissCode, reference_id, reference_name};
pub use time_formats::{NtpShort, NtpTimestamp};

pub use crate::time::LeapIndicator;
use crate::time::snapshot::Reading;

pub const PORT: u16 = 123;
pub const HEADER_LEN: usize = size_of::<Header>();
/// Our clock's precision in log2 seconds: about 60 ns, the time that it takes to read the clock.
pub const PRECISION: i8 = -24;
/// The stratum of a kiss-o'-death, and of a server that is not synchronised.
pub const STRATUM_UNSPECIFIED: u8 = 0;
/// The stratum of a server that has a reference clock of its own.
pub const STRATUM_PRIMARY: u8 = 1;
/// The highest stratum of a synchronised server.
pub const STRATUM_MAX: u8 = 15;

/// The header as it is on the wire. It needs no alignment, so it is read and written in place.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Header {
    pub flags: Flags,
    pub stratum: u8,
    /// The interval between the sender's packets, in log2 seconds.
    pub poll: i8,
    /// The precision of the sender's clock, in log2 seconds.
    pub precision: i8,
    pub root_delay: NtpShort,
    pub root_dispersion: NtpShort,
    pub reference_id: [u8; 4],
    /// When the sender's clock was last corrected.
    pub reference: NtpTimestamp,
    /// The transmit timestamp of the packet that this one answers (T1).
    pub origin: NtpTimestamp,
    /// When the packet that this one answers arrived (T2).
    pub receive: NtpTimestamp,
    /// When this packet left (T3).
    pub transmit: NtpTimestamp,
}

const _: () = assert!(HEADER_LEN == 48);

impl Header {
    /// The header at the start of `packet`, if that is long enough. No field is checked.
    pub fn parse(packet: &[u8]) -> Option<&Self> {
        let (header, _trailer) = Self::ref_from_prefix(packet).ok()?;
        Some(header)
    }

    /// A version 4 client request that reveals nothing of its sender. Its transmit field holds
    /// `nonce` in place of a time, and the server echoes that as the origin timestamp.
    pub fn request(nonce: u64) -> Self {
        Self {
            flags: Flags::new(Version::V4, Mode::Client),
            transmit: NtpTimestamp::from_bits(nonce),
            ..Self::default()
        }
    }

    /// A header with the fields that describe our clock. The version, mode and poll, and the
    /// origin, receive and transmit timestamps, are left zero.
    pub fn describing(reading: &Reading) -> Self {
        let reference = if reading.is_synchronised() {
            NtpTimestamp::from_utc(reading.reference_time).avoiding_zero()
        } else {
            NtpTimestamp::ZERO
        };
        Self {
            flags: Flags::default().with_leap(reading.leap),
            stratum: reading.stratum,
            precision: PRECISION,
            root_delay: NtpShort::at_least(reading.root_delay),
            root_dispersion: NtpShort::at_least(reading.root_dispersion),
            reference_id: reading.reference_id,
            reference,
            ..Self::default()
        }
    }

    /// Whether the packet is in client mode, and of a version that we speak.
    #[inline(always)]
    pub fn is_from_client(&self) -> bool {
        self.flags.mode() == Mode::Client && self.flags.version().is_supported()
    }

    /// The kiss code, if the packet is a kiss-o'-death (RFC 5905 section 7.4).
    pub fn kiss_code(&self) -> Option<KissCode> {
        let is_kiss = self.stratum == STRATUM_UNSPECIFIED
            && self.reference_id.iter().all(u8::is_ascii_uppercase);
        is_kiss.then_some(KissCode(self.reference_id))
    }

    /// Turns a reply into a kiss-o'-death that asks for a poll exponent of at least `min_poll`.
    pub fn make_kiss(&mut self, code: KissCode, min_poll: i8) {
        self.flags = self.flags.with_leap(LeapIndicator::Unsynchronised);
        self.stratum = STRATUM_UNSPECIFIED;
        self.reference_id = code.0;
        self.poll = self.poll.max(min_poll);
    }

    /// The sender's bound on its own error, in seconds (RFC 1305 appendix H).
    pub fn root_distance(&self) -> f64 {
        self.root_delay.seconds() / 2.0 + self.root_dispersion.seconds()
    }
}
