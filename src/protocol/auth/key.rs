//! Computes and verifies a packet's message authentication code (MAC) with a symmetric key.

use std::collections::BTreeMap;
use std::fmt;

use aes::{Aes128, Aes256};
use cmac::{Cmac, KeyInit, Mac as _};
use sha2::Digest;
use subtle::ConstantTimeEq;
use zeroize::Zeroize;

use crate::protocol::trailer::Mac;

/// The length of the longest digest, which is SHA-256's.
const MAX_DIGEST_LEN: usize = 32;
/// Version 4 packets cut their digests to this length, since a longer MAC would be taken for an
/// extension field (RFC 7822 section 3).
const MAX_V4_DIGEST_LEN: usize = 20;

/// Keys by their ids.
pub type Keys = BTreeMap<u32, Key>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    /// The algorithm of RFC 5905, which RFC 8573 section 3 deprecates.
    Md5,
    Sha1,
    Sha256,
    /// The algorithm that RFC 8573 section 3 requires, as RFC 4493 defines it.
    AesCmac,
}

#[derive(Clone, PartialEq)]
pub struct Key {
    pub id: u32,
    pub(super) algorithm: Algorithm,
    /// The key itself. For AES-CMAC its length, 16 or 32 bytes, chooses AES-128 or AES-256.
    pub(super) secret: Vec<u8>,
}

impl Drop for Key {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}

/// Written by hand, so that the secret cannot reach a log.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} key {}", self.algorithm, self.id)
    }
}

impl Key {
    fn full_digest_len(&self) -> usize {
        match self.algorithm {
            Algorithm::Md5 | Algorithm::AesCmac => 16,
            Algorithm::Sha1 => 20,
            Algorithm::Sha256 => 32,
        }
    }

    fn v4_digest_len(&self) -> usize {
        self.full_digest_len().min(MAX_V4_DIGEST_LEN)
    }

    /// Writes the digest of `covered` into `digest`, cut short if that has no room for all of it.
    pub fn sign(&self, covered: &[u8], digest: &mut [u8]) {
        let secret = &self.secret;
        match self.algorithm {
            Algorithm::Md5 => copy_prefix(&keyed_hash::<md5::Md5>(secret, covered), digest),
            Algorithm::Sha1 => copy_prefix(&keyed_hash::<sha1::Sha1>(secret, covered), digest),
            Algorithm::Sha256 => copy_prefix(&keyed_hash::<sha2::Sha256>(secret, covered), digest),
            Algorithm::AesCmac => {
                if let Ok(cmac) = Cmac::<Aes128>::new_from_slice(secret) {
                    copy_prefix(&cmac.chain_update(covered).finalize().into_bytes(), digest);
                } else if let Ok(cmac) = Cmac::<Aes256>::new_from_slice(secret) {
                    copy_prefix(&cmac.chain_update(covered).finalize().into_bytes(), digest);
                }
            }
        }
    }

    /// Whether `mac` was made with this key. Its digest may be whole, as chrony sends it in
    /// version 3, or cut for version 4. The digests are compared in constant time.
    pub fn verifies(&self, mac: &Mac<'_>) -> bool {
        let length = mac.digest.len();
        let is_valid_length = length == self.full_digest_len() || length == self.v4_digest_len();
        let mut expected = [0; MAX_DIGEST_LEN];
        self.sign(mac.covered, &mut expected);
        mac.key_id == self.id && is_valid_length && bool::from(expected[..length].ct_eq(mac.digest))
    }

    /// Appends the key id and the digest to a version 4 packet.
    pub fn append_mac(&self, packet: &mut Vec<u8>) {
        let mut digest = vec![0; self.v4_digest_len()];
        self.sign(packet, &mut digest);
        packet.extend(self.id.to_be_bytes());
        packet.extend(digest);
    }
}

/// NTP's legacy digest, which is not an HMAC: the hash of the key followed by the packet.
fn keyed_hash<H: Digest>(secret: &[u8], covered: &[u8]) -> sha2::digest::Output<H> {
    H::new()
        .chain_update(secret)
        .chain_update(covered)
        .finalize()
}

/// Copies as many bytes as both slices have.
fn copy_prefix(from: &[u8], to: &mut [u8]) {
    let length = from.len().min(to.len());
    to[..length].copy_from_slice(&from[..length]);
}
