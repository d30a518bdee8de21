//! What follows the header: extension fields and a MAC, told apart as in RFC 7822.

use super::ntp::HEADER_LEN;

const FIELD_HEADER_LEN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Field<'a> {
    pub kind: u16,
    pub body: &'a [u8],
    /// Where the field starts in the bytes that were walked.
    pub start: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mac<'a> {
    pub key_id: u32,
    pub digest: &'a [u8],
    pub covered: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trailer<'a> {
    /// The header and the extension fields.
    covered: &'a [u8],
    pub mac: Option<Mac<'a>>,
}

impl<'a> Trailer<'a> {
    pub fn parse(packet: &'a [u8], version: u8) -> Option<Self> {
        let mut end = HEADER_LEN;
        while version == 4 && packet.len().checked_sub(end)? >= 28 {
            let field = field_at(packet, end).filter(|field| field.body.len() >= 12)?;
            end += FIELD_HEADER_LEN + field.body.len();
        }
        let (covered, rest) = packet.split_at_checked(end)?;
        let mac = match rest.split_first_chunk() {
            Some((id, digest)) if matches!(digest.len(), 16 | 20 | 32) => Some(Mac {
                key_id: u32::from_be_bytes(*id),
                digest,
                covered,
            }),
            _ if rest.is_empty() => None,
            _ => return None,
        };
        Some(Self { covered, mac })
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        fields(self.covered, HEADER_LEN)
    }
}

/// The well-formed fields in `bytes` from `start` on.
pub fn fields(bytes: &[u8], start: usize) -> impl Iterator<Item = Field<'_>> {
    std::iter::successors(field_at(bytes, start), move |field| {
        field_at(bytes, field.start + FIELD_HEADER_LEN + field.body.len())
    })
}

fn field_at(bytes: &[u8], start: usize) -> Option<Field<'_>> {
    let (&[k0, k1, l0, l1], rest) = bytes.get(start..)?.split_first_chunk()?;
    let length = usize::from(u16::from_be_bytes([l0, l1]));
    let body = rest.get(..length.checked_sub(FIELD_HEADER_LEN)?)?;
    length.is_multiple_of(4).then_some(Field {
        kind: u16::from_be_bytes([k0, k1]),
        body,
        start,
    })
}

/// The type and length of a field whose body takes `body_len` bytes.
pub fn field_header(kind: u16, body_len: usize) -> [u8; FIELD_HEADER_LEN] {
    (u32::from(kind) << 16 | (FIELD_HEADER_LEN + body_len) as u32).to_be_bytes()
}

pub fn push_field(packet: &mut Vec<u8>, kind: u16, body: &[u8]) {
    let padded = body.len().next_multiple_of(4);
    packet.extend(field_header(kind, padded));
    packet.extend(body);
    packet.resize(packet.len() + padded - body.len(), 0);
}
