//! The messages of the NTS key exchange (NTS-KE), for both sides (RFC 8915 section 4).
//!
//! The client sends one request and the server one response. Each is a series of records, of which
//! the last is End of Message. A record is a critical bit, a 15-bit type, a 16-bit length and a
//! body.

use anyhow::{Result, bail, ensure};

use super::{AES_SIV_CMAC_256, NTPV4};
use crate::protocol::ntp;
use crate::protocol::trailer::split_u16;

/// The length at which either side stops waiting for the end of a message.
pub const MAX_MESSAGE_LEN: usize = 16 * 1024;
/// The longest cookie that we accept from a server. Usual ones have about 100 bytes, and a request
/// may need room for eight.
const MAX_COOKIE_LEN: usize = 256;

/// Set in a record's type if a receiver that does not know the type must fail, not skip it.
const CRITICAL_BIT: u16 = 0x8000;

// The record types, in the order of RFC 8915 sections 4.1.1 to 4.1.8.
const END_OF_MESSAGE: u16 = 0;
const NEXT_PROTOCOL: u16 = 1;
const ERROR: u16 = 2;
const WARNING: u16 = 3;
const AEAD_ALGORITHM: u16 = 4;
const NEW_COOKIE: u16 = 5;
const NTP_SERVER: u16 = 6;
const NTP_PORT: u16 = 7;
const LAST_KNOWN_TYPE: u16 = NTP_PORT;

/// The records that name our one protocol and our one algorithm, in a request or a response.
const NTPV4_RECORD: Record<'_> = Record::critical(NEXT_PROTOCOL, &NTPV4.to_be_bytes());
const AES_SIV_RECORD: Record<'_> =
    Record::critical(AEAD_ALGORITHM, &AES_SIV_CMAC_256.to_be_bytes());

/// The body of an Error record (RFC 8915 section 4.1.3).
enum ErrorCode {
    UnrecognisedCriticalRecord = 0,
    BadRequest = 1,
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// The record type, without the critical bit.
    kind: u16,
    is_critical: bool,
    body: &'a [u8],
}

impl<'a> Record<'a> {
    const fn critical(kind: u16, body: &'a [u8]) -> Self {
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
fn encode(records: &[Record<'_>]) -> Vec<u8> {
    let mut message = Vec::new();
    for record in records {
        record.append_to(&mut message);
    }
    Record::critical(END_OF_MESSAGE, &[]).append_to(&mut message);
    message
}

/// The request that our client sends.
pub fn request() -> Vec<u8> {
    encode(&[NTPV4_RECORD, AES_SIV_RECORD])
}

/// What a message's list of protocols, or of algorithms, says about the one that we support.
#[derive(Clone, Copy, PartialEq)]
enum Offer {
    Included,
    Excluded,
    /// The list is missing, repeated, empty or of an odd length.
    Malformed,
}

impl Offer {
    fn of_ntpv4(message: &[Record<'_>]) -> Self {
        Self::find(message, NEXT_PROTOCOL, NTPV4)
    }

    fn of_aes_siv(message: &[Record<'_>]) -> Self {
        Self::find(message, AEAD_ALGORITHM, AES_SIV_CMAC_256)
    }

    fn find(message: &[Record<'_>], kind: u16, wanted_id: u16) -> Self {
        let mut lists = message.iter().filter(|record| record.kind == kind);
        let Some(list) = lists.next() else {
            return Self::Malformed;
        };
        let (ids, odd_byte) = list.body.as_chunks();
        if lists.next().is_some() || ids.is_empty() || !odd_byte.is_empty() {
            Self::Malformed
        } else if ids.contains(&wanted_id.to_be_bytes()) {
            Self::Included
        } else {
            Self::Excluded
        }
    }
}

fn error_response(code: ErrorCode) -> Vec<u8> {
    encode(&[Record::critical(ERROR, &(code as u16).to_be_bytes())])
}

/// The response to a request that is malformed or incomplete.
pub fn bad_request() -> Vec<u8> {
    error_response(ErrorCode::BadRequest)
}

/// The response that turns `request` down, or `None` if it should get a [`Grant`].
pub fn refusal(request: &[Record<'_>]) -> Option<Vec<u8>> {
    let is_unknown_and_critical =
        |record: &Record<'_>| record.is_critical && record.kind > LAST_KNOWN_TYPE;
    if request.iter().any(is_unknown_and_critical) {
        return Some(error_response(ErrorCode::UnrecognisedCriticalRecord));
    }
    let is_for_servers_only =
        |record: &Record<'_>| matches!(record.kind, ERROR | WARNING | NEW_COOKIE);
    if request.iter().any(is_for_servers_only) {
        return Some(bad_request());
    }
    // Having nothing in common is not an error: the response has an empty list in place of a
    // choice (RFC 8915 sections 4.1.2 and 4.1.5).
    let no_protocol = Record::critical(NEXT_PROTOCOL, &[]);
    let no_algorithm = Record::critical(AEAD_ALGORITHM, &[]);
    match (Offer::of_ntpv4(request), Offer::of_aes_siv(request)) {
        (Offer::Included, Offer::Included) => None,
        (Offer::Excluded, _) => Some(encode(&[no_protocol])),
        (Offer::Included, Offer::Excluded) => Some(encode(&[NTPV4_RECORD, no_algorithm])),
        (Offer::Malformed, _) | (Offer::Included, Offer::Malformed) => Some(bad_request()),
    }
}

/// What the response of a successful key exchange gives the client.
#[derive(Debug, Default, PartialEq)]
pub struct Grant {
    pub cookies: Vec<Vec<u8>>,
    /// The NTP server to use, if it is not the key exchange's host (RFC 8915 section 4.1.7).
    pub host: Option<String>,
    /// The NTP port to use. Without one it is 123 (RFC 8915 section 4.1.8).
    pub port: Option<u16>,
}

impl Grant {
    /// The server's whole response.
    pub fn encode(&self) -> Vec<u8> {
        let mut records = vec![NTPV4_RECORD, AES_SIV_RECORD];
        if let Some(host) = &self.host {
            records.push(Record::critical(NTP_SERVER, host.as_bytes()));
        }
        let port = self.port.unwrap_or(ntp::PORT);
        let port_bytes = port.to_be_bytes();
        if port != ntp::PORT {
            records.push(Record::critical(NTP_PORT, &port_bytes));
        }
        for cookie in &self.cookies {
            records.push(Record {
                kind: NEW_COOKIE,
                is_critical: false,
                body: cookie,
            });
        }
        encode(&records)
    }

    /// Reads a server's response, or says why it is of no use.
    pub fn from_response(response: &[Record<'_>]) -> Result<Self> {
        let mut grant = Self::default();
        for record in response {
            match (record.kind, record.body) {
                // No warning codes are defined, and RFC 8915 section 4.1.4 makes an unknown
                // warning an error.
                (ERROR | WARNING, code) => bail!(
                    "the server refused the request with code {}",
                    hex::encode(code)
                ),
                (NEW_COOKIE, cookie) if cookie.len() <= MAX_COOKIE_LEN => {
                    grant.cookies.push(cookie.to_vec());
                }
                (NTP_SERVER, name) if name.iter().all(u8::is_ascii_graphic) => {
                    grant.host = Some(String::from_utf8_lossy(name).into_owned());
                }
                (NTP_PORT, &[high, low]) => grant.port = Some(u16::from_be_bytes([high, low])),
                (NEXT_PROTOCOL | AEAD_ALGORITHM, _) => {}
                (kind, _) => ensure!(
                    !record.is_critical,
                    "the server sent an unusable critical record of type {kind}"
                ),
            }
        }
        ensure!(
            Offer::of_ntpv4(response) == Offer::Included
                && Offer::of_aes_siv(response) == Offer::Included,
            "the server does not offer NTPv4 with AES-SIV-CMAC-256"
        );
        ensure!(!grant.cookies.is_empty(), "the server sent no cookies");
        Ok(grant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal_of(request_hex: &str) -> Option<String> {
        let request = hex::decode(request_hex.replace(' ', "")).unwrap();
        refusal(&parse(&request).unwrap()).map(hex::encode)
    }

    #[test]
    fn refusals_carry_the_right_code() {
        let with_unknown_extras = "8001 0002 0000 8004 0004 001e 000f 0400 0000 8000 0000";
        assert_eq!(refusal_of(with_unknown_extras), None);

        let other_protocol = "8001 0002 8001 8000 0000";
        assert_eq!(refusal_of(other_protocol).unwrap(), "8001000080000000");

        let unknown_critical = "8123 0000 8000 0000";
        assert_eq!(
            refusal_of(unknown_critical).unwrap(),
            "80020002000080000000"
        );

        let no_algorithms = "8001 0002 0000 8000 0000";
        assert_eq!(refusal_of(no_algorithms).unwrap(), "80020002000180000000");
    }

    #[test]
    fn a_grant_is_whole_only_with_its_end_record() {
        let grant = Grant {
            cookies: vec![vec![1; 100]; 8],
            host: Some("a.example".into()),
            port: Some(1123),
        };
        let response = grant.encode();
        for cut in 0..response.len() {
            assert!(parse(&response[..cut]).is_none(), "{cut} bytes");
        }
        let records = parse(&response).unwrap();
        assert_eq!(Grant::from_response(&records).unwrap(), grant);
    }
}
