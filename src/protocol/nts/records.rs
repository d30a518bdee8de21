//! The records of the NTS key exchange (NTS-KE, RFC 8915 section 4).
//!
//! The client sends one request and the server one response. Each is a series of records, of which
//! the last is End of Message. A record is a critical bit, a 15-bit type, a 16-bit length and a
//! body.

use crate::protocol::trailer::split_u16;

/// The length at which either side stops waiting for the end of a message.
pub const MAX_MESSAGE_LEN: usize = 16 * 1024;

/// Set in a record's type if a receiver that does not know the type must fail, not skip it.
const CRITICAL_BIT: u16 = 0x8000;

// The record types, in the order of RFC 8915 sections 4.1.1 to 4.1.8.
const END_OF_MESSAGE: u16 = 0;
pub(super) const NEXT_PROTOCOL: u16 = 1;
pub(super) const ERROR: u16 = 2;
pub(super) const WARNING: u16 = 3;
pub(super) const AEAD_ALGORITHM: u16 = 4;
pub(super) const NEW_COOKIE: u16 = 5;
pub(super) const NTP_SERVER: u16 = 6;
pub(super) const NTP_PORT: u16 = 7;
// The record types of pools (draft-ietf-ntp-nts-keyexchange-pool).
pub(super) const KEEP_ALIVE: u16 = 8;
pub(super) const SUPPORTED_PROTOCOLS: u16 = 9;
pub(super) const SUPPORTED_ALGORITHMS: u16 = 10;
pub(super) const FIXED_KEY: u16 = 12;
pub(super) const SERVER_DENY: u16 = 13;
pub(super) const AUTHENTICATION_TOKEN: u16 = 14;
/// chrony 4.4 to 4.6 export the keys for AES-128-GCM-SIV with the wrong context. Later versions
/// send this empty record to ask for the right one, and a server that agrees echoes it.
pub(super) const COMPLIANT_GCM_SIV: u16 = 1024;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// The record type, without the critical bit.
    pub(super) kind: u16,
    pub(super) is_critical: bool,
    pub(super) body: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn optional(kind: u16, body: &'a [u8]) -> Self {
        Self {
            kind,
            is_critical: false,
            body,
        }
    }

    pub(super) fn critical(kind: u16, body: &'a [u8]) -> Self {
        Self {
            kind,
            is_critical: true,
            body,
        }
    }

    /// Splits one record from the front of `bytes`, if all of it has arrived.
    fn split_from(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (bit_and_kind, rest) = split_u16(bytes)?;
        let (body_len, rest) = split_u16(rest)?;
        let (body, rest) = rest.split_at_checked(body_len.into())?;
        let record = Self {
            kind: bit_and_kind & !CRITICAL_BIT,
            is_critical: bit_and_kind & CRITICAL_BIT != 0,
            body,
        };
        Some((record, rest))
    }

    fn append_to(&self, message: &mut Vec<u8>) {
        let critical_bit = if self.is_critical { CRITICAL_BIT } else { 0 };
        message.extend((critical_bit | self.kind).to_be_bytes());
        message.extend((self.body.len() as u16).to_be_bytes());
        message.extend(self.body);
    }
}

/// The records of a message before its End of Message, or `None` until that has arrived.
pub fn parse(mut bytes: &[u8]) -> Option<Vec<Record<'_>>> {
    let mut records = Vec::new();
    loop {
        let (record, rest) = Record::split_from(bytes)?;
        if record.kind == END_OF_MESSAGE {
            return Some(records);
        }
        records.push(record);
        bytes = rest;
    }
}

/// A whole message: `records`, and then End of Message.
pub(super) fn encode(records: &[Record<'_>]) -> Vec<u8> {
    let mut message = Vec::new();
    for record in records {
        record.append_to(&mut message);
    }
    Record::critical(END_OF_MESSAGE, &[]).append_to(&mut message);
    message
}

pub(super) fn has(message: &[Record<'_>], kind: u16) -> bool {
    message.iter().any(|record| record.kind == kind)
}

/// The body of the record of this type, unless there is none or more than one.
pub(super) fn only_body<'a>(message: &[Record<'a>], kind: u16) -> Option<&'a [u8]> {
    let mut matching = message.iter().filter(|record| record.kind == kind);
    let first = matching.next()?;
    matching.next().is_none().then_some(first.body)
}

/// A list of protocols or algorithms, unless it is missing, repeated, empty or of an odd length.
pub(super) fn id_list(message: &[Record<'_>], kind: u16) -> Option<Vec<u16>> {
    match only_body(message, kind)?.as_chunks() {
        (ids @ [_, ..], []) => Some(ids.iter().copied().map(u16::from_be_bytes).collect()),
        _ => None,
    }
}
