//! Control messages, the mode 6 packets that `ntpq` sends, and our responses (RFC 9327).

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ntp::{Flags, Mode};

// The opcodes that we serve (RFC 9327 section 4).
pub const READ_STATUS: u8 = 1;
pub const READ_VARIABLES: u8 = 2;

// The three bits above the opcode (RFC 9327 section 2).
const RESPONSE_BIT: u8 = 0x80;
const ERROR_BIT: u8 = 0x40;
const MORE_BIT: u8 = 0x20;

/// The most data that one message may carry (RFC 9327 section 2).
const MAX_FRAGMENT_LEN: usize = 468;
/// Messages are padded with zeros to a multiple of this many bytes.
const ALIGNMENT: usize = 4;

/// The code in the high byte of an error status word (RFC 9327 section 3.4).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ErrorCode {
    UnknownAssociation = 4,
    UnknownVariable = 5,
    Prohibited = 7,
}

/// The header of a control message (RFC 9327 section 2).
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: Flags,
    /// The response, error and more bits, and the 5-bit opcode.
    operation: u8,
    sequence: U16,
    status: U16,
    association: U16,
    /// Where this fragment's data starts within the whole response.
    offset: U16,
    /// The length of this fragment's data, without padding.
    count: U16,
}

/// A control request that came in one fragment.
pub struct Request<'a> {
    header: Header,
    pub data: &'a [u8],
}

impl<'a> Request<'a> {
    /// Returns `None` for anything but a request. Answering a response could start a loop.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (header, rest) = Header::read_from_prefix(packet).ok()?;
        let is_request = header.flags.mode() == Mode::Control
            && header.flags.version().is_supported()
            && header.operation & (RESPONSE_BIT | ERROR_BIT | MORE_BIT) == 0;
        if !is_request {
            return None;
        }
        let data = rest.get(..header.count.get().into())?;
        Some(Self { header, data })
    }

    /// The opcode.
    pub fn opcode(&self) -> u8 {
        self.header.operation
    }

    /// The association id. Zero asks about the system as a whole.
    pub fn association(&self) -> u16 {
        self.header.association.get()
    }

    /// The packets of a response that carries `data`. There is one even if `data` is empty.
    pub fn answer(&self, status: u16, data: &[u8]) -> Vec<Vec<u8>> {
        let mut fragments = Vec::new();
        for offset in (0..data.len().max(1)).step_by(MAX_FRAGMENT_LEN) {
            let end = data.len().min(offset + MAX_FRAGMENT_LEN);
            let more_bit = if end < data.len() { MORE_BIT } else { 0 };
            fragments.push(self.fragment(more_bit, status, offset, &data[offset..end]));
        }
        fragments
    }

    /// The one packet of an error response.
    pub fn refuse(&self, why: ErrorCode) -> Vec<Vec<u8>> {
        let status = u16::from_be_bytes([why as u8, 0]);
        vec![self.fragment(ERROR_BIT, status, 0, &[])]
    }

    /// One packet of a response, which echoes the version, opcode, sequence and association id.
    fn fragment(&self, extra_bits: u8, status: u16, offset: usize, data: &[u8]) -> Vec<u8> {
        let header = Header {
            flags: Flags::new(self.header.flags.version(), Mode::Control),
            operation: self.header.operation | RESPONSE_BIT | extra_bits,
            status: status.into(),
            offset: (offset as u16).into(),
            count: (data.len() as u16).into(),
            ..self.header
        };
        let mut packet = [header.as_bytes(), data].concat();
        packet.resize(packet.len().next_multiple_of(ALIGNMENT), 0);
        packet
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_answer_is_split_and_is_no_request() {
        let request = Request::parse(&[0x16, 2, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0]).unwrap();
        let fragments = request.answer(0, &[b'x'; 470]);
        assert_eq!(
            fragments[0][..12],
            [0x16, 0xa2, 0, 9, 0, 0, 0, 0, 0, 0, 1, 212]
        );
        assert_eq!(
            fragments[1],
            [0x16, 0x82, 0, 9, 0, 0, 0, 0, 1, 212, 0, 2, b'x', b'x', 0, 0]
        );
        for fragment in &fragments {
            assert!(Request::parse(fragment).is_none());
        }
    }
}
