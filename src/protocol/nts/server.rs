//! Answers an NTS request in place.

use std::ops::Range;

use zerocopy::IntoBytes;

use super::cookie::{Cookie, CookieJar};
use super::fields::{
    self, AUTHENTICATOR, AUTHENTICATOR_LEN, COOKIE, NONCE_LEN, PLACEHOLDER, UNIQUE_ID,
};
use super::{MAX_COOKIES, SessionKeys};
use crate::protocol::ntp::HEADER_LEN;
use crate::protocol::trailer::{self, Field, Trailer, field_header};
use crate::time::{Stamp, Utc};

const COOKIE_FIELD_LEN: usize = 4 + size_of::<Cookie>();

/// A well-formed request, with its keys if its cookie and tag are good.
pub struct Request {
    unique_id: Range<usize>,
    keys: Option<SessionKeys>,
    cookies_wanted: usize,
}

/// What is left to do once a reply's stamps are in its header.
#[derive(Clone, Copy)]
pub struct Seal {
    start: usize,
    key: [u8; 32],
    nonce: [u8; NONCE_LEN],
}

pub fn is_nts(trailer: &Trailer<'_>) -> bool {
    trailer
        .fields()
        .any(|field| matches!(field.kind, COOKIE | AUTHENTICATOR))
}

impl Request {
    pub fn check(
        packet: &[u8],
        trailer: &Trailer<'_>,
        jar: &mut CookieJar,
        now: Stamp<Utc>,
        scratch: &mut [u8],
    ) -> Option<Self> {
        let authenticator = only(trailer.fields(), AUTHENTICATOR)?;
        let covered = || {
            trailer
                .fields()
                .take_while(|field| field.kind != AUTHENTICATOR)
        };
        let id = only(covered(), UNIQUE_ID).filter(|id| id.body.len() >= 32)?;
        let cookie = only(covered(), COOKIE)?;
        let mut request = Self {
            unique_id: id.start..id.start + 4 + id.body.len(),
            keys: None,
            cookies_wanted: 1,
        };
        if let Some(keys) = jar.open(cookie.body, now)
            && let Some(plaintext) = fields::open(packet, authenticator, &keys.to_server, scratch)
        {
            let is_placeholder = |field: &Field<'_>| {
                field.kind == PLACEHOLDER && field.body.len() == cookie.body.len()
            };
            let placeholders = covered()
                .chain(trailer::fields(plaintext, 0))
                .filter(is_placeholder)
                .count();
            request.cookies_wanted = (1 + placeholders).min(MAX_COOKIES);
            request.keys = Some(keys);
        }
        Some(request)
    }

    /// Writes the reply's fields over the request's, and gives its length.
    /// Without a seal the reply is to be the `NTSN` kiss.
    pub fn rewrite(
        &self,
        packet: &mut [u8],
        jar: &mut CookieJar,
        now: Stamp<Utc>,
    ) -> Option<(usize, Option<Seal>)> {
        packet.get(self.unique_id.clone())?;
        packet.copy_within(self.unique_id.clone(), HEADER_LEN);
        let start = HEADER_LEN + self.unique_id.len();
        let Some(keys) = &self.keys else {
            return Some((start, None));
        };
        let end = start + AUTHENTICATOR_LEN + self.cookies_wanted * COOKIE_FIELD_LEN;
        for field in packet
            .get_mut(start + AUTHENTICATOR_LEN..end)?
            .as_chunks_mut::<COOKIE_FIELD_LEN>()
            .0
        {
            field[..4].copy_from_slice(&field_header(COOKIE, size_of::<Cookie>()));
            field[4..].copy_from_slice(jar.seal(keys, now)?.as_bytes());
        }
        Some((
            end,
            Some(Seal {
                start,
                key: keys.to_client,
                nonce: jar.nonces.next(),
            }),
        ))
    }
}

impl Seal {
    pub fn apply(&self, reply: &mut [u8]) -> Option<()> {
        fields::seal(reply, self.start, &self.key, &self.nonce)
    }
}

fn only<'a>(fields: impl Iterator<Item = Field<'a>>, kind: u16) -> Option<Field<'a>> {
    let mut matching = fields.filter(|field| field.kind == kind);
    matching.next().filter(|_| matching.next().is_none())
}
