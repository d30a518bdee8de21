//! NTS cookies: a client's session keys, encrypted so that the server need not remember them.
//!
//! The format follows the suggestion of RFC 8915 section 6, with the day's number as the id of the
//! master key. Each day's master key is derived from one long-lived secret with HKDF, so servers
//! that share the secret accept each other's cookies and need to share nothing else. A cookie is
//! always sealed with AES-SIV, and its length tells the algorithm of the keys that it holds.

use anyhow::{Context, Result};
use hkdf::Hkdf;
use sha2::Sha256;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::aead::{MAX_NONCE_LEN, TAG_LEN};
pub use super::nonces::Nonces;
use super::siv::Siv;
use super::{Aead, SessionKeys};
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

/// The most bytes that a cookie's two keys take.
const MAX_KEYS_LEN: usize = 2 * Aead::AesSivCmac256.key_len();

/// The start of a cookie. The encrypted keys follow: the client-to-server key, and then the other.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct CookieHead {
    version_and_day: U32,
    nonce: [u8; MAX_NONCE_LEN],
    tag: [u8; TAG_LEN],
}

impl CookieHead {
    /// Any other version leaves high bits set, which puts the day out of range.
    fn day(&self) -> u32 {
        self.version_and_day.get() ^ VERSION_BITS
    }
}

/// What an authentic cookie holds.
pub struct Opened {
    keys: SessionKeys,
    /// The nonce and tag of the first cookie to replace this one, worked out while this one was
    /// verified. `None` if this one is not today's, and once they have been used.
    next_head: Option<CookieHead>,
}

impl Opened {
    #[inline]
    pub fn keys(&self) -> &SessionKeys {
        &self.keys
    }
}

/// The length of a cookie that holds keys for `aead`.
pub const fn cookie_len(aead: Aead) -> usize {
    size_of::<CookieHead>() + 2 * aead.key_len()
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

    fn master_key(&self, day: u32) -> Option<[u8; 32]> {
        let mut key = [0; 32];
        let hkdf = Hkdf::<Sha256>::new(Some(SECRET_PREFIX.as_bytes()), &self.0);
        hkdf.expand(&day.to_be_bytes(), &mut key).ok()?;
        Some(key)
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
    #[inline]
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
    pub fn seal(&mut self, keys: &SessionKeys, now: Stamp<Utc>) -> Option<Vec<u8>> {
        let mut cookie = vec![0; cookie_len(keys.aead())];
        self.seal_into(&mut cookie, keys, now)?;
        Some(cookie)
    }

    /// Like `seal`, into room of `cookie_len` bytes.
    #[inline]
    fn seal_into(&mut self, room: &mut [u8], keys: &SessionKeys, now: Stamp<Utc>) -> Option<()> {
        let day = day_of(now);
        let (head, text) = lay_out(room, keys)?;
        head.version_and_day = U32::new(VERSION_BITS | day);
        head.nonce = self.nonces.next();
        head.tag = self.cipher_for(day)?.encrypt(&[&head.nonce], text);
        Some(())
    }

    /// Makes a fresh cookie with the keys of `opened`, in room of `cookie_len` bytes. `opened` must
    /// come from this jar, with the same secret and the same `now`.
    #[inline]
    pub fn renew(&mut self, room: &mut [u8], opened: &mut Opened, now: Stamp<Utc>) -> Option<()> {
        let Some(next_head) = opened.next_head.take() else {
            return self.seal_into(room, &opened.keys, now);
        };
        let (head, text) = lay_out(room, &opened.keys)?;
        *head = next_head;
        self.cipher_for(next_head.day())?
            .encrypt_again(&next_head.tag, text);
        Some(())
    }

    /// Returns `None` if `cookie` has expired or was not made with our secret.
    #[inline]
    pub fn open(&mut self, cookie: &[u8], now: Stamp<Utc>) -> Option<Opened> {
        let (cookie, encrypted_keys) = CookieHead::ref_from_prefix(cookie).ok()?;
        let day = cookie.day();
        let today = day_of(now);
        // Tomorrow counts, since another server with our secret may have passed midnight first.
        let accepted_days = today.saturating_sub(DAYS_KEPT)..=today + 1;
        if !accepted_days.contains(&day) {
            return None;
        }
        let mut room = [0; MAX_KEYS_LEN];
        let keys = room.get_mut(..encrypted_keys.len())?;
        keys.copy_from_slice(encrypted_keys);
        let nonce = self.nonces.next();
        let cipher = self.cipher_for(day)?;
        let tag = cipher.decrypt(&[&cookie.nonce], keys, &cookie.tag, &[&nonce])?;
        Some(Opened {
            keys: SessionKeys::from_bytes(keys)?,
            next_head: (day == today).then_some(CookieHead {
                nonce,
                tag,
                ..*cookie
            }),
        })
    }
}

/// Divides `room` into a cookie's head and its keys, and writes the keys unencrypted.
#[inline]
fn lay_out<'a>(
    room: &'a mut [u8],
    keys: &SessionKeys,
) -> Option<(&'a mut CookieHead, &'a mut [u8])> {
    let (head, text) = CookieHead::mut_from_prefix(room).ok()?;
    let rest = keys.to_server.write(text)?;
    let spare = keys.to_client.write(rest)?;
    spare.is_empty().then_some((head, text))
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
        for (aead, length) in [(Aead::AesSivCmac256, 100), (Aead::Aes128GcmSiv, 68)] {
            let keys = SessionKeys::example(aead);
            let secret = Secret::parse(&Secret([9; 32]).to_text()).unwrap();
            let mut issuer = CookieJar::new(secret, Nonces::new(0));
            let cookie = issuer.seal(&keys, midnight(0)).unwrap();
            assert_eq!(cookie.len(), length);

            let mut other_server = CookieJar::new(Secret([9; 32]), Nonces::new(77));
            for (day, opens) in [(-2, false), (-1, true), (0, true), (7, true), (8, false)] {
                let opened = other_server.open(&cookie, midnight(day));
                assert_eq!(
                    opened.is_some_and(|opened| opened.keys == keys),
                    opens,
                    "day {day}"
                );
            }
            for cut in 0..length {
                assert!(other_server.open(&cookie[..cut], midnight(0)).is_none());
            }
            other_server.use_secret(Secret([8; 32]));
            assert!(other_server.open(&cookie, midnight(0)).is_none());
        }
    }

    #[test]
    fn each_renewed_cookie_is_new_and_lasts_a_week_from_its_own_day() {
        for aead in Aead::ALL {
            for day in [-1, 0, 3] {
                let keys = SessionKeys::example(aead);
                let mut jar = CookieJar::new(Secret([9; 32]), Nonces::new(0));
                let mut cookies = vec![jar.seal(&keys, midnight(0)).unwrap()];
                let mut opened = jar.open(&cookies[0], midnight(day)).unwrap();
                for _ in 0..3 {
                    let mut cookie = vec![0; cookie_len(aead)];
                    jar.renew(&mut cookie, &mut opened, midnight(day)).unwrap();
                    assert!(jar.open(&cookie, midnight(day + 7)).unwrap().keys == keys);
                    assert!(jar.open(&cookie, midnight(day + 8)).is_none());
                    assert!(!cookies.contains(&cookie));
                    cookies.push(cookie);
                }
            }
        }
    }
}
