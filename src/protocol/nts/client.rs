//! The client's side of NTS packets.

use std::collections::VecDeque;

use super::fields::{self, AUTHENTICATOR, AUTHENTICATOR_LEN, COOKIE, PLACEHOLDER, UNIQUE_ID};
use super::{MAX_COOKIES, SessionKeys};
use crate::protocol::ntp::HEADER_LEN;
use crate::protocol::trailer::{self, push_field};

pub type UniqueId = [u8; 32];

#[derive(Clone)]
pub struct Session {
    pub keys: SessionKeys,
    pub cookies: VecDeque<Vec<u8>>,
}

impl Session {
    /// Spends a cookie to protect `packet`, asking for enough new ones to refill the store.
    pub fn protect(&mut self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        let cookie = self.cookies.pop_front()?;
        let missing = (MAX_COOKIES - 1).saturating_sub(self.cookies.len());
        self.protect_with(packet, id, &cookie, missing)
    }

    /// Protects `packet` without spending its cookie, which suits a load test and nothing else.
    pub fn protect_reusing(&self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        self.protect_with(packet, id, self.cookies.front()?, 0)
    }

    fn protect_with(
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
        let start = packet.len();
        packet.resize(start + AUTHENTICATOR_LEN, 0);
        // The id is never reused, so half of it makes a nonce.
        fields::seal(packet, start, &self.keys.to_server, id.first_chunk()?)
    }

    /// Whether `reply` is authentic and answers `id`. Its cookies are kept.
    pub fn accept(&mut self, reply: &[u8], id: &UniqueId) -> bool {
        let mut scratch = vec![0; reply.len()];
        let authenticator =
            trailer::fields(reply, HEADER_LEN).find(|field| field.kind == AUTHENTICATOR);
        let plaintext = authenticator
            .filter(|field| echoes(&reply[..field.start], id))
            .and_then(|field| fields::open(reply, field, &self.keys.to_client, &mut scratch));
        let Some(plaintext) = plaintext else {
            return false;
        };
        let room = MAX_COOKIES.saturating_sub(self.cookies.len());
        let cookies = trailer::fields(plaintext, 0).filter(|field| field.kind == COOKIE);
        self.cookies
            .extend(cookies.take(room).map(|field| field.body.to_vec()));
        true
    }
}

pub fn echoes(reply: &[u8], id: &UniqueId) -> bool {
    trailer::fields(reply, HEADER_LEN).any(|field| field.kind == UNIQUE_ID && field.body == id)
}
