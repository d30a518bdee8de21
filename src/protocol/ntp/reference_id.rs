//! What the reference id field can hold: a reference clock's name, an upstream server's address
//! (RFC 5905 section 7.3), or a kiss code (section 7.4).

use std::fmt;
use std::net::IpAddr;

use md5::{Digest, Md5};

use super::STRATUM_PRIMARY;

/// The name under which a server serves its own undisciplined clock, at whatever stratum.
const LOCAL_CLOCK: [u8; 4] = *b"LOCL";

/// The four capital letters that give the reason for a kiss-o'-death.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KissCode(pub [u8; 4]);

impl KissCode {
    /// The client must poll less often.
    pub const RATE: Self = Self(*b"RATE");
    /// Access is denied, and the client must stop sending.
    pub const DENY: Self = Self(*b"DENY");
    /// Access is restricted by local policy, and the client must stop sending.
    pub const RSTR: Self = Self(*b"RSTR");
    /// The NTS NAK: the server could not validate the cookie or request (RFC 8915 section 5.7).
    pub const NTSN: Self = Self(*b"NTSN");
}

impl fmt::Display for KissCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}

/// The reference id of a server whose upstream is at `address`: the IPv4 address itself, or the
/// first four bytes of the MD5 hash of an IPv6 address.
pub fn reference_id(address: IpAddr) -> [u8; 4] {
    match address.to_canonical() {
        IpAddr::V4(address) => address.octets(),
        IpAddr::V6(address) => {
            let hash = Md5::digest(address.octets());
            hash.first_chunk().copied().unwrap_or_default()
        }
    }
}

/// A reference id as operators read it: letters if it names a clock, or else an IPv4 address.
pub fn reference_name(id: [u8; 4], stratum: u8) -> String {
    let letters = id.split(|&byte| byte == 0).next().unwrap_or_default();
    let names_a_clock = stratum <= STRATUM_PRIMARY || id == LOCAL_CLOCK;
    if names_a_clock && letters.iter().all(u8::is_ascii_alphanumeric) {
        String::from_utf8_lossy(letters).into_owned()
    } else {
        IpAddr::from(id).to_string()
    }
}
