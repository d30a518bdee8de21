//! Signing and checking packets with a shared key.

use std::collections::BTreeMap;
use std::fmt;

use aes::{Aes128, Aes256};
use cmac::{Cmac, KeyInit, Mac as _};
use sha2::Digest;
use subtle::ConstantTimeEq;

use crate::protocol::trailer::Mac;

/// A longer digest would be taken for an extension field in version 4.
const MAX_V4_DIGEST: usize = 20;

pub type Keys = BTreeMap<u32, Key>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    AesCmac,
}

#[derive(Clone, PartialEq)]
pub struct Key {
    pub id: u32,
    pub(super) algorithm: Algorithm,
    /// 16 or 32 bytes for AES.
    pub(super) secret: Vec<u8>,
}

/// Leaves the secret out.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} key {}", self.algorithm, self.id)
    }
}

impl Key {
    fn digest_len(&self) -> usize {
        match self.algorithm {
            Algorithm::Md5 | Algorithm::AesCmac => 16,
            Algorithm::Sha1 => 20,
            Algorithm::Sha256 => 32,
        }
    }

    /// Fills `digest` with as much of the MAC of `covered` as it holds.
    pub fn sign(&self, covered: &[u8], digest: &mut [u8]) {
        let mut fill = |full: &[u8]| {
            digest
                .iter_mut()
                .zip(full)
                .for_each(|(out, byte)| *out = *byte)
        };
        let secret = &self.secret;
        match self.algorithm {
            Algorithm::Md5 => fill(&hash::<md5::Md5>(secret, covered)),
            Algorithm::Sha1 => fill(&hash::<sha1::Sha1>(secret, covered)),
            Algorithm::Sha256 => fill(&hash::<sha2::Sha256>(secret, covered)),
            Algorithm::AesCmac => {
                if let Ok(mac) = Cmac::<Aes128>::new_from_slice(secret) {
                    fill(&mac.chain_update(covered).finalize().into_bytes());
                } else if let Ok(mac) = Cmac::<Aes256>::new_from_slice(secret) {
                    fill(&mac.chain_update(covered).finalize().into_bytes());
                }
            }
        }
    }

    pub fn verifies(&self, mac: &Mac<'_>) -> bool {
        let length = mac.digest.len();
        let is_usual_length =
            length == self.digest_len() || length == self.digest_len().min(MAX_V4_DIGEST);
        let mut expected = [0; 32];
        self.sign(mac.covered, &mut expected);
        mac.key_id == self.id && is_usual_length && bool::from(expected[..length].ct_eq(mac.digest))
    }

    /// Appends the MAC to a version 4 packet.
    pub fn append_mac(&self, packet: &mut Vec<u8>) {
        let mut digest = vec![0; self.digest_len().min(MAX_V4_DIGEST)];
        self.sign(packet, &mut digest);
        packet.extend(self.id.to_be_bytes());
        packet.extend(digest);
    }
}

fn hash<H: Digest>(secret: &[u8], covered: &[u8]) -> sha2::digest::Output<H> {
    H::new()
        .chain_update(secret)
        .chain_update(covered)
        .finalize()
}
