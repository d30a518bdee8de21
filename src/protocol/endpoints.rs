//! A source and a destination, be they MAC addresses, IP addresses or ports.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The two ends of a packet's path, in the order that IP and UDP headers hold them.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Endpoints<T> {
    pub source: T,
    pub destination: T,
}

impl<T> Endpoints<T> {
    /// The endpoints of a reply to this packet.
    #[inline(always)]
    pub fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
        }
    }

    #[inline(always)]
    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Endpoints<U> {
        Endpoints {
            source: convert(self.source),
            destination: convert(self.destination),
        }
    }
}
