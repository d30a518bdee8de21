//! The client's side of NTS: protects requests and verifies replies (RFC 8915 section 5.7).

use std::collections::VecDeque;

use super::fields::{self, AUTHENTICATOR, COOKIE, PLACEHOLDER, UNIQUE_ID};
use super::{MAX_COOKIES, SessionKeys};
use crate::protocol::ntp::HEADER_LEN;
use crate::protocol::trailer::{self, push_field};

/// The random bytes that tie a reply to its request (RFC 8915 section 5.3).
pub type UniqueId = [u8; fields::MIN_UNIQUE_ID_LEN];

/// What a client holds after a key exchange.
#[derive(Clone)]
pub struct Session {
    pub keys: SessionKeys,
    /// The unused cookies, oldest first. Each is sent once, so that requests cannot be linked.
    pub cookies: VecDeque<Vec<u8>>,
}

impl Session {
    /// Appends the NTS fields to a request, spending one cookie and asking for enough new ones to
    /// have `MAX_COOKIES` again. Returns `None` if no cookie is left.
    pub fn protect(&mut self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        let cookie = self.cookies.pop_front()?;
        // The reply brings one cookie for the one spent, and one for each placeholder.
        let placeholders = (MAX_COOKIES - 1).saturating_sub(self.cookies.len());
        self.append_fields(packet, id, &cookie, placeholders)
    }

    /// Like `protect`, but keeps the last cookie to send again, which suits only a load test.
    pub fn protect_reusing(&mut self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        if self.cookies.len() > 1 {
            self.cookies.pop_front();
        }
        self.append_fields(packet, id, self.cookies.front()?, 0)
    }

    fn append_fields(
        &self,
        packet: &mut Vec<u8>,
        id: &UniqueId,
        cookie: &[u8],
        placeholders: usize,
    ) -> Option<()> {
        push_field(packet, UNIQUE_ID, id);
        push_field(packet, COOKIE, cookie);
        for _ in 0..placeholders {
            push_field(packet, PLACEHOLDER, &vec![0; cookie.len()]);
        }
        let authenticator_start = packet.len();
        let authenticator_len = fields::authenticator_overhead(self.keys.aead());
        packet.resize(authenticator_start + authenticator_len, 0);
        // The unique id is random and never reused, so its start serves as the nonce.
        let nonce = id.first_chunk()?;
        fields::seal(packet, authenticator_start, &self.keys.to_server, nonce)
    }

    /// Whether `reply` is authentic and answers the request with this `id`. If so, the cookies
    /// in it are stored.
    pub fn accept(&mut self, reply: &[u8], id: &UniqueId) -> bool {
        let mut scratch = vec![0; reply.len()];
        let Some(plaintext) = self.decrypt(reply, id, &mut scratch) else {
            return false;
        };
        for field in trailer::fields(plaintext, 0) {
            if field.kind == COOKIE && self.cookies.len() < MAX_COOKIES {
                self.cookies.push_back(field.body.to_vec());
            }
        }
        true
    }

    /// The encrypted extension fields of `reply`, if it is authentic and echoes `id`.
    fn decrypt<'a>(&self, reply: &[u8], id: &UniqueId, scratch: &'a mut [u8]) -> Option<&'a [u8]> {
        let authenticator =
            trailer::fields(reply, HEADER_LEN).find(|field| field.kind == AUTHENTICATOR)?;
        // Fields after the authenticator are not authenticated, so an id there does not count.
        if !echoes_unique_id(&reply[..authenticator.start], id) {
            return None;
        }
        fields::open(reply, authenticator, &self.keys.to_client, scratch)
    }
}

/// Whether `reply` has a unique identifier field that holds `id`.
pub fn echoes_unique_id(reply: &[u8], id: &UniqueId) -> bool {
    trailer::fields(reply, HEADER_LEN).any(|field| field.kind == UNIQUE_ID && field.body == id)
}
