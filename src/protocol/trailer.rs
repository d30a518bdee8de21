//! What follows the NTP header: extension fields, and then a message authentication code (MAC).
//!
//! Nothing marks where the fields end and the MAC begins. RFC 7822 section 3 tells them apart by
//! length: a last extension field is longer than any MAC of a version 4 packet.

use super::ntp::{Flags, HEADER_LEN, Version};

/// An extension field starts with a 16-bit type, and a 16-bit length that counts these 4 bytes.
pub const FIELD_HEADER_LEN: usize = 4;
/// Extension fields are padded to a multiple of this many bytes.
pub const FIELD_ALIGNMENT: usize = 4;
/// The shortest extension field, with its header.
const MIN_FIELD_LEN: usize = 16;
/// When this many bytes remain, they are too many for a MAC, and so start an extension field.
const MIN_LAST_FIELD_LEN: usize = 28;
/// A MAC is a key id and then a digest.
pub const KEY_ID_LEN: usize = size_of::<u32>();
/// The lengths of the digests of MD5 and AES-CMAC, of SHA-1, and of SHA-256.
const DIGEST_LENS: [usize; 3] = [16, 20, 32];

/// One extension field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Field<'a> {
    /// The field type.
    pub kind: u16,
    /// The value, with its padding.
    pub body: &'a [u8],
    /// The offset of the field's header in the bytes that it was parsed from.
    pub start: usize,
}

impl<'a> Field<'a> {
    /// The field at offset `start` of `bytes`, if it is whole and its length is aligned.
    #[inline]
    fn parse(bytes: &'a [u8], start: usize) -> Option<Self> {
        let (kind, rest) = split_u16(bytes.get(start..)?)?;
        let (length, rest) = split_u16(rest)?;
        let length = usize::from(length);
        let body = rest.get(..length.checked_sub(FIELD_HEADER_LEN)?)?;
        if !length.is_multiple_of(FIELD_ALIGNMENT) {
            return None;
        }
        Some(Self { kind, body, start })
    }

    /// The offset just past the field.
    pub fn end(&self) -> usize {
        self.start + FIELD_HEADER_LEN + self.body.len()
    }
}

/// A packet's message authentication code, not yet verified.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mac<'a> {
    pub key_id: u32,
    pub digest: &'a [u8],
    /// The bytes that the digest covers: the header and the extension fields.
    pub covered: &'a [u8],
}

impl<'a> Mac<'a> {
    fn parse(bytes: &'a [u8], covered: &'a [u8]) -> Option<Self> {
        let (key_id, digest) = bytes.split_first_chunk::<KEY_ID_LEN>()?;
        DIGEST_LENS.contains(&digest.len()).then_some(Self {
            key_id: u32::from_be_bytes(*key_id),
            digest,
            covered,
        })
    }
}

/// A packet's well-formed extension fields and MAC, either of which may be absent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trailer<'a> {
    header_and_fields: &'a [u8],
    pub mac: Option<Mac<'a>>,
}

impl<'a> Trailer<'a> {
    /// Parses all that follows the header of `packet`. Returns `None` if the header is cut short,
    /// or if any byte after it belongs to neither an extension field nor a MAC.
    #[inline]
    pub fn of_packet(packet: &'a [u8]) -> Option<Self> {
        // Before version 4 there were no extension fields, and the whole trailer is a MAC.
        let may_have_fields = Flags::of_packet(packet)?.version() == Version::V4;
        let mut fields_end = HEADER_LEN;
        while may_have_fields && packet.len().checked_sub(fields_end)? >= MIN_LAST_FIELD_LEN {
            let field = Field::parse(packet, fields_end)?;
            if FIELD_HEADER_LEN + field.body.len() < MIN_FIELD_LEN {
                return None;
            }
            fields_end = field.end();
        }
        let (header_and_fields, rest) = packet.split_at_checked(fields_end)?;
        let mac = if rest.is_empty() {
            None
        } else {
            Some(Mac::parse(rest, header_and_fields)?)
        };
        Some(Self {
            header_and_fields,
            mac,
        })
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        fields(self.header_and_fields, HEADER_LEN)
    }
}

/// The extension fields in `bytes` from offset `start`, up to the first that is malformed.
#[inline]
pub fn fields(bytes: &[u8], start: usize) -> impl Iterator<Item = Field<'_>> {
    let first = Field::parse(bytes, start);
    std::iter::successors(first, move |field| Field::parse(bytes, field.end()))
}

/// The header of an extension field whose padded body takes `body_len` bytes.
pub fn field_header(kind: u16, body_len: usize) -> [u8; FIELD_HEADER_LEN] {
    let length = (FIELD_HEADER_LEN + body_len) as u32;
    (u32::from(kind) << u16::BITS | length).to_be_bytes()
}

/// Appends an extension field to `packet`, padding its body with zeros.
pub fn push_field(packet: &mut Vec<u8>, kind: u16, body: &[u8]) {
    let padded_len = body.len().next_multiple_of(FIELD_ALIGNMENT);
    packet.extend(field_header(kind, padded_len));
    packet.extend(body);
    packet.resize(packet.len() + padded_len - body.len(), 0);
}

/// Splits a big-endian 16-bit number from the front of `bytes`.
#[inline]
pub(super) fn split_u16(bytes: &[u8]) -> Option<(u16, &[u8])> {
    let (number, rest) = bytes.split_first_chunk()?;
    Some((u16::from_be_bytes(*number), rest))
}
