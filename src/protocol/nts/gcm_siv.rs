//! AES-128-GCM-SIV (RFC 8452), composed from the `aes` and `polyval` crates.
//!
//! NTS messages are so short that the `aes-gcm-siv` crate spends most of its time on copying
//! ciphers and on assembling blocks in memory. The tests hold this code to that crate and to the
//! RFC's vectors.

use aes::Aes128Enc;
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser,
};
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

use super::block::{self, BLOCK_LEN, Backend, Block, expand_key, keep_if_authentic, little_endian};

pub const NONCE_LEN: usize = 12;
/// The bit that is clear in the block that becomes the tag, and set in the counter blocks, so that
/// they never meet (RFC 8452 section 4).
const TOP_BIT: u128 = 1 << 127;

type Nonce = [u8; NONCE_LEN];

/// Encrypts `text` in place, and returns its authentication tag.
pub fn encrypt(key: &Block, nonce: &Nonce, associated_data: &[u8], text: &mut [u8]) -> Block {
    let keys = MessageKeys::derive(key, nonce);
    let mut polyval = Polyval::new(&keys.authentication.into());
    let cipher = expand_key(&keys.encryption);
    let tag = keys.tag(&mut polyval, &cipher, associated_data, text);
    apply_key_stream(&cipher, &tag, text);
    tag
}

/// Decrypts `text` in place, or zeroes it and returns `None` if it is not authentic.
pub fn decrypt(
    key: &Block,
    nonce: &Nonce,
    associated_data: &[u8],
    text: &mut [u8],
    tag: &Block,
) -> Option<()> {
    let keys = MessageKeys::derive(key, nonce);
    let mut polyval = Polyval::new(&keys.authentication.into());
    let cipher = expand_key(&keys.encryption);
    // Most requests have nothing to decrypt.
    if !text.is_empty() {
        apply_key_stream(&cipher, tag, text);
    }
    let expected = keys.tag(&mut polyval, &cipher, associated_data, text);
    keep_if_authentic(text, tag, &expected)
}

/// The two keys that RFC 8452 section 4 derives for each nonce.
#[derive(Default)]
struct MessageKeys {
    nonce: u128,
    authentication: Block,
    encryption: Block,
}

impl MessageKeys {
    #[inline(always)]
    fn derive(key: &Block, nonce: &Nonce) -> Self {
        let mut keys = Self {
            nonce: little_endian(nonce),
            ..Self::default()
        };
        expand_key(key).encrypt_with_backend(&mut keys);
        keys
    }

    /// `polyval` and `cipher` have the two keys. Set up one after the other, they overlap in the
    /// processor's pipeline.
    #[inline(always)]
    fn tag(
        &self,
        polyval: &mut Polyval,
        cipher: &Aes128Enc,
        associated_data: &[u8],
        plaintext: &[u8],
    ) -> Block {
        let hash = hash(polyval, associated_data, plaintext);
        let mut tag = ((hash ^ self.nonce) & !TOP_BIT).to_le_bytes().into();
        cipher.encrypt_block(&mut tag);
        tag.into()
    }
}

impl BlockSizeUser for &mut MessageKeys {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for &mut MessageKeys {
    /// Each key is the first halves of two encrypted blocks, which hold a count and the nonce.
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let mut halves = [0; 4];
        for (count, half) in (0..).zip(&mut halves) {
            let block = backend.encrypted((self.nonce << u32::BITS | count).to_le_bytes());
            let [first, _]: [u64; 2] = zerocopy::transmute!(block);
            *half = first;
        }
        [self.authentication, self.encryption] = zerocopy::transmute!(halves);
    }
}

/// The POLYVAL of both parts, each padded to whole blocks, and then of their lengths in bits.
#[inline(always)]
fn hash(polyval: &mut Polyval, associated_data: &[u8], plaintext: &[u8]) -> u128 {
    // A whole group of blocks is hashed as quickly as a single one. Zero blocks at the start leave
    // the hash unchanged, so the first group is filled out with them.
    let mut group = polyval::ParBlocks::default();
    let blocks_of = |part: &[u8]| part.len().div_ceil(BLOCK_LEN);
    let count = blocks_of(associated_data) + blocks_of(plaintext) + 1;
    let mut filled = count.next_multiple_of(group.len()) - count;
    let mut push = |block: Block| {
        group[filled] = block.into();
        filled = (filled + 1) % group.len();
        if filled == 0 {
            polyval.update(&group);
        }
    };
    for part in [associated_data, plaintext] {
        let (blocks, rest) = part.as_chunks();
        for block in blocks {
            push(*block);
        }
        if !rest.is_empty() {
            push(little_endian(rest).to_le_bytes());
        }
    }
    let bits_of = |part: &[u8]| 8 * part.len() as u128;
    push((bits_of(associated_data) | bits_of(plaintext) << u64::BITS).to_le_bytes());
    u128::from_le_bytes(polyval.finalize_reset().into())
}

/// Only the first 32 bits of the counter block count, and they wrap.
#[inline(always)]
fn apply_key_stream(cipher: &Aes128Enc, tag: &Block, text: &mut [u8]) {
    let first = u128::from_le_bytes(*tag) | TOP_BIT;
    let fixed = first & !u128::from(u32::MAX);
    block::apply_key_stream(cipher, text, |index| {
        (fixed | u128::from((first as u32).wrapping_add(index))).to_le_bytes()
    });
}

#[cfg(test)]
mod tests {
    use aes_gcm_siv::{AeadInOut, AesGcmSiv, KeyInit};
    use hex::FromHex;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn gives_the_vectors_of_rfc_8452_appendix_c() {
        let key = Block::from_hex("01000000000000000000000000000000").unwrap();
        let nonce = Nonce::from_hex("030000000000000000000000").unwrap();
        for (associated_data, plaintext, expected) in [
            ("", "", "dc20e2d83f25705bb49e439eca56de25"),
            (
                "",
                "0100000000000000",
                "b5d839330ac7b786578782fff6013b815b287c22493a364c",
            ),
            (
                "01",
                "0200000000000000",
                "1e6daba35669f4273b0a1a2560969cdf790d99759abd1508",
            ),
        ] {
            let associated_data = hex::decode(associated_data).unwrap();
            let mut text = hex::decode(plaintext).unwrap();
            let tag = encrypt(&key, &nonce, &associated_data, &mut text);
            assert_eq!(hex::encode(text) + &hex::encode(tag), expected);
        }
    }

    #[test]
    fn the_counter_wraps_without_a_carry() {
        let cipher = expand_key(&[5; 16]);
        let mut stream = [0; 32];
        apply_key_stream(&cipher, &(TOP_BIT | 0xffff_ffff).to_le_bytes(), &mut stream);
        let mut expected = TOP_BIT.to_le_bytes().into();
        cipher.encrypt_block(&mut expected);
        assert_eq!(stream[16..], expected[..]);
    }

    #[test]
    fn agrees_with_the_reference_crate_and_refuses_any_changed_bit() {
        let bytes = || prop_oneof![vec(any::<u8>(), 0..40), vec(any::<u8>(), 0..900)];
        let cases = (any::<(Block, Nonce)>(), bytes(), bytes(), 0..128u32);
        let result = seeded(1000).run(&cases, |((key, nonce), data, plaintext, bit)| {
            let mut expected = plaintext.clone();
            let expected_tag = AesGcmSiv::<Aes128Enc>::new(&key.into())
                .encrypt_inout_detached(&nonce.into(), &data, expected.as_mut_slice().into())
                .unwrap();
            let mut text = plaintext.clone();
            let tag = encrypt(&key, &nonce, &data, &mut text);
            prop_assert_eq!((&text, &tag[..]), (&expected, &expected_tag[..]));

            let forged = (u128::from_be_bytes(tag) ^ (1 << bit)).to_be_bytes();
            prop_assert_eq!(decrypt(&key, &nonce, &data, &mut expected, &forged), None);
            prop_assert!(expected.iter().all(|&byte| byte == 0));
            prop_assert_eq!(decrypt(&key, &nonce, &data, &mut text, &tag), Some(()));
            prop_assert_eq!(text, plaintext);
            Ok(())
        });
        result.unwrap();
    }
}
