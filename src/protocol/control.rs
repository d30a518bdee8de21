//! Mode 6 control messages (RFC 9327).

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ntp::{flags, mode};

pub const READ_STATUS: u8 = 1;
pub const READ_VARIABLES: u8 = 2;

const RESPONSE: u8 = 0x80;
const ERROR: u8 = 0x40;
const MORE: u8 = 0x20;
const MAX_FRAGMENT: usize = 468;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    UnknownAssociation = 4,
    UnknownVariable = 5,
    Prohibited = 7,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    flags: u8,
    operation: u8,
    sequence: U16,
    status: U16,
    association: U16,
    offset: U16,
    count: U16,
}

pub struct Request<'a> {
    header: Header,
    pub data: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (header, rest) = Header::read_from_prefix(packet).ok()?;
        let is_request = header.flags & 7 == mode::CONTROL
            && (1..=4).contains(&(header.flags >> 3 & 7))
            && header.operation & (RESPONSE | ERROR | MORE) == 0;
        is_request.then_some(Self {
            header,
            data: rest.get(..header.count.get().into())?,
        })
    }

    pub fn operation(&self) -> u8 {
        self.header.operation
    }

    pub fn association(&self) -> u16 {
        self.header.association.get()
    }

    /// The fragments of an answer.
    pub fn answer(&self, status: u16, data: &[u8]) -> Vec<Vec<u8>> {
        let offsets = (0..data.len().max(1)).step_by(MAX_FRAGMENT);
        let fragment = |offset: usize| {
            let end = data.len().min(offset + MAX_FRAGMENT);
            let more = if end < data.len() { MORE } else { 0 };
            self.message(more, status, offset, &data[offset..end])
        };
        offsets.map(fragment).collect()
    }

    pub fn refuse(&self, why: Refusal) -> Vec<Vec<u8>> {
        vec![self.message(ERROR, (why as u16) << 8, 0, &[])]
    }

    fn message(&self, bits: u8, status: u16, offset: usize, data: &[u8]) -> Vec<u8> {
        let header = Header {
            flags: flags(0, self.header.flags >> 3 & 7, mode::CONTROL),
            operation: self.header.operation | RESPONSE | bits,
            status: status.into(),
            offset: (offset as u16).into(),
            count: (data.len() as u16).into(),
            ..self.header
        };
        let mut message = [header.as_bytes(), data].concat();
        message.resize(message.len().next_multiple_of(4), 0);
        message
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
        assert!(
            fragments
                .iter()
                .all(|fragment| Request::parse(fragment).is_none())
        );
    }
}
