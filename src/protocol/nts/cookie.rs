//! Cookies: a client's keys, sealed so that the server need not remember them.
//!
//! Format 1 is a version byte, a 24-bit day number, a nonce, a tag and the two keys. Each day's
//! sealing key is derived from one secret, so servers that share it need share nothing else.

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;
use anyhow::{Context, Result};
use hkdf::Hkdf;
use sha2::Sha256;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::SessionKeys;
use super::fields::{NONCE_LEN, TAG_LEN};
use crate::time::calendar::DAY;
use crate::time::{Stamp, Utc};

const VERSION: u32 = 1;
const SECRET_PREFIX: &str = "tockd-nts-secret-1";
/// How many days a cookie outlives the day that it was made.
const DAYS_KEPT: u32 = 7;
/// A power of two that holds the days kept, today and tomorrow.
const CACHED_DAYS: usize = 16;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Cookie {
    version_and_day: [u8; 4],
    nonce: [u8; NONCE_LEN],
    tag: [u8; TAG_LEN],
    keys: [[u8; 32]; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    pub fn parse(text: &str) -> Result<Self> {
        let digits = text.trim().strip_prefix(SECRET_PREFIX).map(str::trim);
        let bytes = digits.and_then(|digits| hex::FromHex::from_hex(digits).ok());
        bytes
            .map(Self)
            .with_context(|| format!("line 1: expected `{SECRET_PREFIX}` and 64 hex digits"))
    }

    pub fn to_text(self) -> String {
        format!("{SECRET_PREFIX} {}\n", hex::encode(self.0))
    }
}

/// Nonces that never repeat: a random start, then a count. SIV needs no more than that.
pub struct Nonces(pub u128);

impl Nonces {
    pub fn next(&mut self) -> [u8; NONCE_LEN] {
        self.0 = self.0.wrapping_add(1);
        self.0.to_le_bytes()
    }
}

/// One thread's ciphers for the days in use.
pub struct CookieJar {
    secret: Secret,
    ciphers: Box<[Option<(u32, Aes128Siv)>; CACHED_DAYS]>,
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

    pub fn use_secret(&mut self, secret: Secret) {
        if secret != self.secret {
            self.secret = secret;
            self.ciphers.fill_with(|| None);
        }
    }

    fn cipher(&mut self, day: u32) -> Option<&mut Aes128Siv> {
        let slot = &mut self.ciphers[day as usize % CACHED_DAYS];
        if slot.as_ref().is_none_or(|(cached, _)| *cached != day) {
            let mut key = [0; 32];
            let derivation = Hkdf::<Sha256>::new(Some(SECRET_PREFIX.as_bytes()), &self.secret.0);
            derivation.expand(&day.to_be_bytes(), &mut key).ok()?;
            *slot = Some((day, Aes128Siv::new(&key.into())));
        }
        slot.as_mut().map(|(_, cipher)| cipher)
    }

    pub fn seal(&mut self, keys: &SessionKeys, now: Stamp<Utc>) -> Option<Cookie> {
        let (day, nonce) = (day_of(now), self.nonces.next());
        let mut keys = [keys.to_server, keys.to_client];
        let tag = self
            .cipher(day)?
            .encrypt_inout_detached([nonce], keys.as_flattened_mut().into())
            .ok()?;
        Some(Cookie {
            version_and_day: (VERSION << 24 | day).to_be_bytes(),
            nonce,
            tag: tag.into(),
            keys,
        })
    }

    pub fn open(&mut self, cookie: &[u8], now: Stamp<Utc>) -> Option<SessionKeys> {
        let Cookie {
            version_and_day,
            nonce,
            tag,
            mut keys,
        } = Cookie::read_from_bytes(cookie).ok()?;
        let day = u32::from_be_bytes(version_and_day) ^ VERSION << 24;
        let today = day_of(now);
        // Another server of the fleet may have passed midnight first.
        (today.saturating_sub(DAYS_KEPT)..=today + 1)
            .contains(&day)
            .then_some(())?;
        let cipher = self.cipher(day)?;
        cipher
            .decrypt_inout_detached([nonce], keys.as_flattened_mut().into(), &tag.into())
            .ok()?;
        Some(SessionKeys {
            to_server: keys[0],
            to_client: keys[1],
        })
    }
}

fn day_of(now: Stamp<Utc>) -> u32 {
    (now.whole_seconds() / DAY).max(0) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_opens_for_a_week_wherever_the_secret_is_known() {
        let day = |n: i64| Stamp::from_parts((20_000 + n) * DAY, 0);
        let secret = Secret::parse(&Secret([9; 32]).to_text()).unwrap();
        let cookie = CookieJar::new(secret, Nonces(0))
            .seal(&SessionKeys::EXAMPLE, day(0))
            .unwrap();
        let mut other = CookieJar::new(Secret([9; 32]), Nonces(77));
        for (n, opens) in [(-2, false), (-1, true), (0, true), (7, true), (8, false)] {
            assert_eq!(
                other.open(cookie.as_bytes(), day(n)) == Some(SessionKeys::EXAMPLE),
                opens,
                "day {n}"
            );
        }
        other.use_secret(Secret([8; 32]));
        assert!(other.open(cookie.as_bytes(), day(0)).is_none());
    }
}
