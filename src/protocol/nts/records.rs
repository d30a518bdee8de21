//! The records of the key exchange.

use anyhow::{Result, bail, ensure};

use super::AES_SIV_CMAC_256;
use crate::protocol::ntp;

/// The most bytes of records that either side reads.
pub const MAX_MESSAGE: usize = 16 * 1024;

const CRITICAL: u16 = 0x8000;
const END: u16 = 0;
const PROTOCOLS: u16 = 1;
const ERROR: u16 = 2;
const WARNING: u16 = 3;
const ALGORITHMS: u16 = 4;
const COOKIE: u16 = 5;
const HOST: u16 = 6;
const PORT: u16 = 7;
const NTPV4: u16 = 0;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    kind: u16,
    is_critical: bool,
    body: &'a [u8],
}

/// The records before the end record, or nothing while that has yet to arrive.
pub fn parse(mut bytes: &[u8]) -> Option<Vec<Record<'_>>> {
    let mut records = Vec::new();
    loop {
        let (&[k0, k1, l0, l1], rest) = bytes.split_first_chunk()?;
        let (body, rest) = rest.split_at_checked(u16::from_be_bytes([l0, l1]).into())?;
        let kind = u16::from_be_bytes([k0, k1]);
        if kind & !CRITICAL == END {
            return Some(records);
        }
        records.push(Record {
            kind: kind & !CRITICAL,
            is_critical: kind & CRITICAL != 0,
            body,
        });
        bytes = rest;
    }
}

fn encode<'a>(records: impl IntoIterator<Item = (u16, &'a [u8])>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, body) in records.into_iter().chain([(CRITICAL | END, &[][..])]) {
        bytes.extend(kind.to_be_bytes());
        bytes.extend((body.len() as u16).to_be_bytes());
        bytes.extend(body);
    }
    bytes
}

const CHOICE: [(u16, &[u8]); 2] = [
    (CRITICAL | PROTOCOLS, &NTPV4.to_be_bytes()),
    (CRITICAL | ALGORITHMS, &AES_SIV_CMAC_256.to_be_bytes()),
];

pub fn request() -> Vec<u8> {
    encode(CHOICE)
}

/// Whether the one list of `kind` holds `wanted`; nothing if it is missing, repeated or malformed.
fn offers(records: &[Record<'_>], kind: u16, wanted: u16) -> Option<bool> {
    let mut lists = records.iter().filter(|record| record.kind == kind);
    let (ids, rest) = lists.next()?.body.as_chunks();
    (lists.next().is_none() && !ids.is_empty() && rest.is_empty())
        .then(|| ids.contains(&wanted.to_be_bytes()))
}

pub fn bad_request() -> Vec<u8> {
    encode([(CRITICAL | ERROR, &[0, 1][..])])
}

/// The response to a request that gets no cookies.
pub fn refusal(request: &[Record<'_>]) -> Option<Vec<u8>> {
    if request
        .iter()
        .any(|record| record.is_critical && record.kind > PORT)
    {
        return Some(encode([(CRITICAL | ERROR, &[0, 0][..])]));
    }
    if request
        .iter()
        .any(|record| matches!(record.kind, ERROR | WARNING | COOKIE))
    {
        return Some(bad_request());
    }
    match (
        offers(request, PROTOCOLS, NTPV4),
        offers(request, ALGORITHMS, AES_SIV_CMAC_256),
    ) {
        (Some(true), Some(true)) => None,
        (Some(false), _) => Some(encode([(CRITICAL | PROTOCOLS, &[][..])])),
        (Some(true), Some(false)) => Some(encode([CHOICE[0], (CRITICAL | ALGORITHMS, &[])])),
        _ => Some(bad_request()),
    }
}

/// What a successful exchange gives the client.
#[derive(Debug, Default, PartialEq)]
pub struct Grant {
    pub cookies: Vec<Vec<u8>>,
    pub host: Option<String>,
    pub port: Option<u16>,
}

impl Grant {
    pub fn encode(&self) -> Vec<u8> {
        let port = self
            .port
            .filter(|&port| port != ntp::PORT)
            .map(u16::to_be_bytes);
        let port = port.iter().map(|port| (CRITICAL | PORT, &port[..]));
        let host = self
            .host
            .iter()
            .map(|host| (CRITICAL | HOST, host.as_bytes()));
        let cookies = self.cookies.iter().map(|cookie| (COOKIE, &cookie[..]));
        encode(CHOICE.into_iter().chain(host).chain(port).chain(cookies))
    }

    pub fn from_response(response: &[Record<'_>]) -> Result<Self> {
        let mut grant = Self::default();
        for record in response {
            match (record.kind, record.body) {
                (ERROR | WARNING, code) => bail!(
                    "the server refused the request with code {}",
                    hex::encode(code)
                ),
                (COOKIE, cookie) if cookie.len() <= 256 => grant.cookies.push(cookie.to_vec()),
                (HOST, name) if name.iter().all(u8::is_ascii_graphic) => {
                    grant.host = Some(String::from_utf8_lossy(name).into_owned());
                }
                (PORT, &[high, low]) => grant.port = Some(u16::from_be_bytes([high, low])),
                (PROTOCOLS | ALGORITHMS, _) => {}
                (kind, _) => ensure!(
                    !record.is_critical,
                    "the server sent an unusable critical record of type {kind}"
                ),
            }
        }
        let is_agreed = offers(response, PROTOCOLS, NTPV4) == Some(true)
            && offers(response, ALGORITHMS, AES_SIV_CMAC_256) == Some(true);
        ensure!(
            is_agreed,
            "the server does not offer NTPv4 with AES-SIV-CMAC-256"
        );
        ensure!(!grant.cookies.is_empty(), "the server sent no cookies");
        Ok(grant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal_of(request: &str) -> Option<String> {
        let bytes = hex::decode(request.replace(' ', "")).unwrap();
        refusal(&parse(&bytes).unwrap()).map(hex::encode)
    }

    #[test]
    fn refusals_carry_the_right_code() {
        assert_eq!(
            refusal_of("8001 0002 0000 8004 0004 001e 000f 0400 0000 8000 0000"),
            None
        );
        assert_eq!(
            refusal_of("8001 0002 8001 8000 0000").unwrap(),
            "8001000080000000"
        );
        assert_eq!(
            refusal_of("8123 0000 8000 0000").unwrap(),
            "80020002000080000000"
        );
        assert_eq!(
            refusal_of("8001 0002 0000 8000 0000").unwrap(),
            "80020002000180000000"
        );
    }

    #[test]
    fn a_grant_is_whole_only_with_its_end_record() {
        let grant = Grant {
            cookies: vec![vec![1; 100]; 8],
            host: Some("a.example".into()),
            port: Some(1123),
        };
        let bytes = grant.encode();
        assert!((0..bytes.len()).all(|cut| parse(&bytes[..cut]).is_none()));
        assert_eq!(
            Grant::from_response(&parse(&bytes).unwrap()).unwrap(),
            grant
        );
    }
}
