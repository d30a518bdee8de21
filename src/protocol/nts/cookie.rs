//! NTS cookies: a client's session keys, encrypted so that the server need not remember them.
//!
//! The format follows the suggestion of RFC 8915 section 6, with the day's number as the id of the
//! master key. Each day's master key is derived from one long-lived secret with HKDF, so servers
//! that share the secret accept each other's cookies and need to share nothing else.

use anyhow::{Context, Result};
use hkdf::Hkdf;
use sha2::Sha256;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::{NONCE_LEN, TAG_LEN};
use super::siv::Siv;
use super::{AeadKey, KEY_LEN, SessionKeys};
use crate::time::calendar::DAY;
use crate::time::{Stamp, Utc};

/// The version of the cookie format, 1, in its place above the 24-bit day number.
const VERSION_BITS: u32 = 1 << 24;
/// The first word of a secret's file, and the salt for deriving master keys from the secret.
const SECRET_PREFIX: &str = "tockd-nts-secret-1";
/// For how many days a cookie is accepted after the day on which it was made.
const DAYS_KEPT: u32 = 7;
/// The size of the cache of ciphers: a power of two with room for the days kept, today and
/// tomorrow.
const CACHED_DAYS: usize = 16;

/// A cookie as it is on the wire.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Cookie {
    version_and_day: U32,
    nonce: [u8; NONCE_LEN],
    tag: [u8; TAG_LEN],
    /// The client-to-server key and then the server-to-client key.
    encrypted_keys: [AeadKey; 2],
}

/// The secret from which every day's master key is derived.
#[derive(Clone, Copy, PartialEq)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    /// Parses what `to_text` writes. The error quotes nothing of `text`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::from_text(text)
            .with_context(|| format!("line 1: expected `{SECRET_PREFIX}` and 64 hex digits"))
    }

    fn from_text(text: &str) -> Option<Self> {
        let digits = text.trim().strip_prefix(SECRET_PREFIX)?.trim();
        hex::FromHex::from_hex(digits).ok().map(Self)
    }

    pub fn to_text(self) -> String {
        format!("{SECRET_PREFIX} {}\n", hex::encode(self.0))
    }

    fn master_key(&self, day: u32) -> Option<AeadKey> {
        let mut key = [0; KEY_LEN];
        let hkdf = Hkdf::<Sha256>::new(Some(SECRET_PREFIX.as_bytes()), &self.0);
        hkdf.expand(&day.to_be_bytes(), &mut key).ok()?;
        Some(key)
    }
}

/// A counter that yields nonces, which the caller starts at a random value. AES-SIV needs its
/// nonces only to differ, not to be unpredictable.
pub struct Nonces(pub u128);

impl Nonces {
    pub fn next(&mut self) -> [u8; NONCE_LEN] {
        self.0 = self.0.wrapping_add(1);
        self.0.to_le_bytes()
    }
}

/// The cipher that holds one day's master key.
struct DayCipher {
    day: u32,
    cipher: Siv,
}

/// Makes and opens cookies for one thread. It caches each day's cipher, since deriving one costs
/// more than using it.
pub struct CookieJar {
    secret: Secret,
    /// The cache, indexed by the day modulo `CACHED_DAYS`.
    ciphers: Box<[Option<DayCipher>; CACHED_DAYS]>,
    pub nonces: Nonces,
}

impl CookieJar {
    pub fn new(secret: Secret, nonces: Nonces) -> Self {
        Self {
            secret,
            ciphers: Box::new([const { None }; CACHED_DAYS]),
            nonces,
        }
    }

    /// Switches to `secret`, which a reload may have changed. It is cheap if nothing has.
    pub fn use_secret(&mut self, secret: Secret) {
        if secret != self.secret {
            self.secret = secret;
            self.ciphers.fill_with(|| None);
        }
    }

    fn cipher_for(&mut self, day: u32) -> Option<&Siv> {
        let slot = &mut self.ciphers[day as usize % CACHED_DAYS];
        if slot.as_ref().is_none_or(|cached| cached.day != day) {
            let cipher = Siv::new(&self.secret.master_key(day)?);
            *slot = Some(DayCipher { day, cipher });
        }
        slot.as_ref().map(|cached| &cached.cipher)
    }

    /// Makes a fresh cookie that holds `keys`, under today's master key.
    pub fn seal(&mut self, keys: &SessionKeys, now: Stamp<Utc>) -> Option<Cookie> {
        let day = day_of(now);
        let nonce = self.nonces.next();
        let mut keys = [keys.to_server, keys.to_client];
        let tag = self
            .cipher_for(day)?
            .encrypt(&[&nonce], keys.as_flattened_mut());
        Some(Cookie {
            version_and_day: U32::new(VERSION_BITS | day),
            nonce,
            tag,
            encrypted_keys: keys,
        })
    }

    /// The keys in `cookie`, unless it has expired or was not made with our secret.
    pub fn open(&mut self, cookie: &[u8], now: Stamp<Utc>) -> Option<SessionKeys> {
        let cookie = Cookie::read_from_bytes(cookie).ok()?;
        // Any other version leaves high bits set, which puts the day out of range.
        let day = cookie.version_and_day.get() ^ VERSION_BITS;
        let today = day_of(now);
        // Tomorrow counts, since another server with our secret may have passed midnight first.
        let accepted_days = today.saturating_sub(DAYS_KEPT)..=today + 1;
        if !accepted_days.contains(&day) {
            return None;
        }
        let mut keys = cookie.encrypted_keys;
        self.cipher_for(day)?
            .decrypt(&[&cookie.nonce], keys.as_flattened_mut(), &cookie.tag)?;
        let [to_server, to_client] = keys;
        Some(SessionKeys {
            to_server,
            to_client,
        })
    }
}

/// Days since 1970.
fn day_of(now: Stamp<Utc>) -> u32 {
    (now.whole_seconds() / DAY).max(0) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn midnight(days_later: i64) -> Stamp<Utc> {
        Stamp::from_parts((20_000 + days_later) * DAY, 0)
    }

    #[test]
    fn a_cookie_opens_for_a_week_wherever_the_secret_is_known() {
        let secret = Secret::parse(&Secret([9; 32]).to_text()).unwrap();
        let mut issuer = CookieJar::new(secret, Nonces(0));
        let cookie = issuer.seal(&SessionKeys::EXAMPLE, midnight(0)).unwrap();

        let mut other_server = CookieJar::new(Secret([9; 32]), Nonces(77));
        for (day, opens) in [(-2, false), (-1, true), (0, true), (7, true), (8, false)] {
            let keys = other_server.open(cookie.as_bytes(), midnight(day));
            assert_eq!(keys == Some(SessionKeys::EXAMPLE), opens, "day {day}");
        }
        other_server.use_secret(Secret([8; 32]));
        assert!(other_server.open(cookie.as_bytes(), midnight(0)).is_none());
    }
}
