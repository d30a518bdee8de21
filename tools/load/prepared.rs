//! The requests that the closed loop sends unchanged: signed ones, or a public server's mix.

use anyhow::{Context, Result};
use zerocopy::{FromZeros, IntoBytes};

use super::Options;
use crate::association::Credentials;
use crate::protocol::kernel::{LOOP_PATTERN, LOOP_REQUESTS, LoopRequest};
use crate::protocol::ntp::{self, Flags, HEADER_LEN, Header, Mode, Version};
use crate::protocol::nts::client::{Session, UniqueId};
use crate::protocol::{checksum, trailer};
use crate::sys;

/// The type of an extension field for experiments, which a server skips.
const UNKNOWN_FIELD: u16 = 0xf123;

pub struct Prepared {
    pub bytes: Vec<u8>,
    reply_length: usize,
    credentials: Credentials,
    id: UniqueId,
}

/// The requests for these options, or none if the XDP program is to make plain ones itself. With
/// NTS each has a cookie of its own.
pub fn requests(options: &Options, credentials: Credentials) -> Result<Vec<Prepared>> {
    if matches!(credentials, Credentials::None) && !options.mix {
        return Ok(Vec::new());
    }
    let mut signers = Signers {
        options,
        credentials,
    };
    let mut requests = Vec::new();
    for index in 0..LOOP_REQUESTS as usize {
        let transmit = sys::random::<u64>()? & !u64::from(LOOP_REQUESTS - 1) | index as u64;
        let mut header = Header::request(transmit);
        let mut field = Vec::new();
        let mut credentials = Credentials::None;
        // The odd multiplier scatters the kinds.
        match options.mix.then_some(index * 37 % LOOP_PATTERN as usize) {
            None | Some(0..4) => credentials = signers.next()?,
            Some(4..14) => header.flags = Flags::new(Version::V3, Mode::Client),
            Some(14) => header.flags = Flags::new(Version::V1, Mode::Client),
            Some(15) => trailer::push_field(&mut field, UNKNOWN_FIELD, &[0; 24]),
            Some(_) => {}
        }
        let mut bytes = [header.as_bytes(), &field].concat();
        let id = sys::random()?;
        credentials
            .protect(&mut bytes, &id)
            .context("the server gave no cookies")?;
        requests.push(Prepared {
            reply_length: if field.is_empty() {
                bytes.len()
            } else {
                HEADER_LEN
            },
            bytes,
            credentials,
            id,
        });
    }
    Ok(requests)
}

struct Signers<'a> {
    options: &'a Options,
    credentials: Credentials,
}

impl Signers<'_> {
    /// The credentials for one more request. With NTS it takes a cookie, and runs another key
    /// exchange when there are none.
    fn next(&mut self) -> Result<Credentials> {
        let (Credentials::Nts(session) | Credentials::ReusedNts(session)) = &mut self.credentials
        else {
            return Ok(self.credentials.clone());
        };
        let cookies = session.cookies.pop_front().into_iter().collect();
        let keys = session.keys;
        if session.cookies.is_empty() {
            (_, self.credentials) = self.options.client.prepare(ntp::PORT)?;
        }
        Ok(Credentials::ReusedNts(Session { keys, cookies }))
    }
}

impl Prepared {
    pub fn for_program(&self) -> Result<LoopRequest> {
        let mut request = LoopRequest {
            length: self.bytes.len() as u32,
            reply_length: self.reply_length as u32,
            sum: checksum::sum(&self.bytes),
            ..LoopRequest::new_zeroed()
        };
        request
            .bytes
            .get_mut(..self.bytes.len())
            .context("the server's cookies are too long for the closed loop; use --rate")?
            .copy_from_slice(&self.bytes);
        Ok(request)
    }

    pub fn is_authentic(&mut self, reply: &[u8]) -> bool {
        Header::parse(reply)
            .is_some_and(|header| self.credentials.check(reply, header, &self.id).is_ok())
    }
}
