//! The server's side of NTS: verifies a request, and writes the reply's extension fields over the
//! request's (RFC 8915 section 5.7).

use std::ops::Range;

use super::MAX_COOKIES;
use super::aead::{Key, MAX_NONCE_LEN};
use super::cookie::{CookieJar, Opened, cookie_len};
use super::fields::{self, AUTHENTICATOR, COOKIE, MIN_UNIQUE_ID_LEN, PLACEHOLDER, UNIQUE_ID};
use crate::protocol::ntp::HEADER_LEN;
use crate::protocol::trailer::{self, FIELD_HEADER_LEN, Field, Trailer, field_header};
use crate::time::{Stamp, Utc};

/// Whether a packet asks for NTS, however badly.
#[inline]
pub fn is_nts(trailer: &Trailer<'_>) -> bool {
    trailer
        .fields()
        .any(|field| matches!(field.kind, COOKIE | AUTHENTICATOR))
}

/// A well-formed NTS request, which may or may not be authentic.
pub struct Request {
    /// Where the whole unique identifier field lies in the packet.
    unique_id: Range<usize>,
    /// The cookie, if it opened and the authenticator was right.
    cookie: Option<Opened>,
    cookies_wanted: usize,
}

/// A reply whose extension fields are in place.
pub struct Response {
    /// The length of the whole packet.
    pub length: usize,
    /// `None` if the request was not authentic, and the reply must be the `NTSN` kiss-o'-death.
    pub seal: Option<Seal>,
}

/// What it takes to complete a reply's authenticator. That has to wait for the transmit
/// timestamp, which the authenticator covers.
#[derive(Clone, Copy)]
pub struct Seal {
    authenticator_start: usize,
    key: Key,
    nonce: [u8; MAX_NONCE_LEN],
}

impl Request {
    /// Returns `None` unless `packet` has exactly one authenticator, and before it exactly one
    /// unique identifier and one cookie. Its encrypted fields are decrypted into `scratch`.
    #[inline]
    pub fn check(
        packet: &[u8],
        trailer: &Trailer<'_>,
        jar: &mut CookieJar,
        now: Stamp<Utc>,
        scratch: &mut [u8],
    ) -> Option<Self> {
        let RequestFields {
            unique_id,
            cookie,
            authenticator,
            has_others,
        } = RequestFields::find(trailer)?;
        if unique_id.body.len() < MIN_UNIQUE_ID_LEN {
            return None;
        }
        let mut request = Self {
            unique_id: unique_id.start..unique_id.end(),
            cookie: None,
            cookies_wanted: 1,
        };
        if let Some(opened) = jar.open(cookie.body, now)
            && let Some(plaintext) =
                fields::open(packet, authenticator, &opened.keys().to_server, scratch)
        {
            if has_others || !plaintext.is_empty() {
                // RFC 8915 section 5.5: a placeholder counts only if it is as long as the cookie,
                // so that the reply is no longer than the request.
                let placeholders = authenticated_fields(trailer)
                    .chain(trailer::fields(plaintext, 0))
                    .filter(|field| field.kind == PLACEHOLDER)
                    .filter(|field| field.body.len() == cookie.body.len())
                    .count();
                request.cookies_wanted = (1 + placeholders).min(MAX_COOKIES);
            }
            request.cookie = Some(opened);
        }
        Some(request)
    }

    /// Writes the reply's fields over the request's: the unique identifier, and for an authentic
    /// request `other_fields` and an authenticator that holds fresh cookies. Returns `None` if they
    /// do not fit.
    #[inline]
    pub fn rewrite(
        &mut self,
        packet: &mut [u8],
        other_fields: &[u8],
        jar: &mut CookieJar,
        now: Stamp<Utc>,
    ) -> Option<Response> {
        if self.unique_id.end > packet.len() {
            return None;
        }
        // Most clients send it first, where the reply has it too.
        if self.unique_id.start != HEADER_LEN {
            packet.copy_within(self.unique_id.clone(), HEADER_LEN);
        }
        let unique_id_end = HEADER_LEN + self.unique_id.len();
        let Some(opened) = &mut self.cookie else {
            return Some(Response {
                length: unique_id_end,
                seal: None,
            });
        };

        let aead = opened.keys().aead();
        let authenticator_start = unique_id_end + other_fields.len();
        let cookie_field_len = FIELD_HEADER_LEN + cookie_len(aead);
        let cookies_len = self.cookies_wanted * cookie_field_len;
        let length = authenticator_start + fields::authenticator_overhead(aead) + cookies_len;
        let reply = packet.get_mut(..length)?;
        if !other_fields.is_empty() {
            reply[unique_id_end..authenticator_start].copy_from_slice(other_fields);
        }
        let cookies_start = authenticator_start + fields::plaintext_offset(aead);
        for field in reply[cookies_start..][..cookies_len].chunks_exact_mut(cookie_field_len) {
            let (header, body) = field.split_first_chunk_mut()?;
            *header = field_header(COOKIE, body.len());
            jar.renew(body, opened, now)?;
        }
        let seal = Seal {
            authenticator_start,
            key: opened.keys().to_client,
            nonce: jar.nonces.next(),
        };
        Some(Response {
            length,
            seal: Some(seal),
        })
    }
}

impl Seal {
    /// Encrypts the cookies and authenticates `reply`, which must not change afterwards.
    #[inline]
    pub fn apply(&self, reply: &mut [u8]) -> Option<()> {
        fields::seal(reply, self.authenticator_start, &self.key, &self.nonce)
    }
}

/// The fields before the authenticator. It does not cover any that follow it.
fn authenticated_fields<'a>(trailer: &Trailer<'a>) -> impl Iterator<Item = Field<'a>> + use<'a> {
    trailer
        .fields()
        .take_while(|field| field.kind != AUTHENTICATOR)
}

/// The fields that every request has.
struct RequestFields<'a> {
    unique_id: Field<'a>,
    cookie: Field<'a>,
    authenticator: Field<'a>,
    /// Whether the authenticator covers any further field.
    has_others: bool,
}

impl<'a> RequestFields<'a> {
    /// Returns `None` if one of them is missing or repeated.
    #[inline]
    fn find(trailer: &Trailer<'a>) -> Option<Self> {
        let mut unique_id = None;
        let mut cookie = None;
        let mut authenticator = None;
        let mut has_others = false;
        for field in trailer.fields() {
            let earlier = match field.kind {
                AUTHENTICATOR => authenticator.replace(field),
                _ if authenticator.is_some() => continue,
                UNIQUE_ID => unique_id.replace(field),
                COOKIE => cookie.replace(field),
                _ => {
                    has_others = true;
                    continue;
                }
            };
            if earlier.is_some() {
                return None;
            }
        }
        Some(Self {
            unique_id: unique_id?,
            cookie: cookie?,
            authenticator: authenticator?,
            has_others,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `has_others` for a request with these fields, if it is well formed.
    fn find(kinds: &[u16]) -> Option<bool> {
        let mut packet = vec![0x23; HEADER_LEN];
        for &kind in kinds {
            trailer::push_field(&mut packet, kind, &[0; 32]);
        }
        let trailer = Trailer::of_packet(&packet).unwrap();
        RequestFields::find(&trailer).map(|fields| fields.has_others)
    }

    #[test]
    fn each_field_must_come_once_and_only_an_authenticator_counts_after_the_first() {
        assert_eq!(find(&[COOKIE, UNIQUE_ID, AUTHENTICATOR]), Some(false));
        assert_eq!(
            find(&[UNIQUE_ID, COOKIE, PLACEHOLDER, AUTHENTICATOR]),
            Some(true)
        );
        let uncovered = [UNIQUE_ID, COOKIE, AUTHENTICATOR, COOKIE, PLACEHOLDER];
        assert_eq!(find(&uncovered), Some(false));
        for malformed in [
            &[UNIQUE_ID, COOKIE][..],
            &[UNIQUE_ID, AUTHENTICATOR, COOKIE],
            &[COOKIE, AUTHENTICATOR, UNIQUE_ID],
            &[UNIQUE_ID, UNIQUE_ID, COOKIE, AUTHENTICATOR],
            &[UNIQUE_ID, COOKIE, COOKIE, AUTHENTICATOR],
            &[UNIQUE_ID, COOKIE, AUTHENTICATOR, AUTHENTICATOR],
        ] {
            assert_eq!(find(malformed), None, "{malformed:x?}");
        }
    }
}
