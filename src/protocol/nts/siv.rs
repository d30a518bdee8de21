//! AES-SIV-CMAC-256 (RFC 5297), composed from the `aes` crate's block cipher.
//!
//! Each NTS request brings two keys that are used once, so setting a key up costs as much as using
//! it. The `aes-siv` crate expands decryption keys that SIV never uses, and expands the CTR key
//! again at every call. The tests hold this code to that crate and to the RFC's vectors.

use std::cell::{Cell, OnceCell};

use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
};
use aes::{Aes128Enc, Block};
use subtle::ConstantTimeEq;

const BLOCK_LEN: usize = 16;
/// What is folded in when a doubling in GF(2^128) overflows (RFC 5297 section 2.3).
const REDUCTION_POLYNOMIAL: u128 = 0x87;
/// The two bits of the synthetic IV that are cleared to make the counter (RFC 5297 section 2.5).
const COUNTER_MASK: u128 = !(1 << 63 | 1 << 31);
/// How many blocks of key stream are made at once, so that they share the cipher's pipeline.
const STREAM_BLOCKS: usize = 8;

/// The synthetic IV, which is also the authentication tag.
pub type Tag = [u8; BLOCK_LEN];

pub struct Siv {
    mac_cipher: Aes128Enc,
    ctr_key: [u8; BLOCK_LEN],
    /// It is expanded on first use, because most requests have nothing to decrypt.
    ctr_cipher: OnceCell<Aes128Enc>,
    /// It is kept from the first use, for the keys of cookies, which are used many times.
    constants: Cell<Option<KeyConstants>>,
}

/// The parts of S2V that depend only on the key.
#[derive(Clone, Copy)]
struct KeyConstants {
    cmac_subkey: Tag,
    digest_of_zero: Tag,
}

impl Siv {
    #[inline]
    pub fn new(key: &[u8; 2 * BLOCK_LEN]) -> Self {
        let [mac_key, ctr_key]: [[u8; BLOCK_LEN]; 2] = zerocopy::transmute!(*key);
        Self {
            mac_cipher: Aes128Enc::new(&mac_key.into()),
            ctr_key,
            ctr_cipher: OnceCell::new(),
            constants: Cell::new(None),
        }
    }

    /// Encrypts `text` in place. `headers` are the associated data, with the nonce last.
    pub fn encrypt(&self, headers: &[&[u8]], text: &mut [u8]) -> Tag {
        let tag = self.synthetic_iv(headers, text);
        self.apply_key_stream(&tag, text);
        tag
    }

    /// Decrypts `text` in place, or zeroes it and returns `None` if it is not authentic.
    pub fn decrypt(&self, headers: &[&[u8]], text: &mut [u8], tag: &Tag) -> Option<()> {
        self.apply_key_stream(tag, text);
        let expected = u128::from_ne_bytes(self.synthetic_iv(headers, text));
        if expected.ct_eq(&u128::from_ne_bytes(*tag)).into() {
            return Some(());
        }
        text.fill(0);
        None
    }

    fn synthetic_iv(&self, headers: &[&[u8]], plaintext: &[u8]) -> Tag {
        let mut tag = Tag::default();
        self.mac_cipher.encrypt_with_backend(S2v {
            constants: &self.constants,
            headers,
            plaintext,
            tag: &mut tag,
        });
        tag
    }

    fn apply_key_stream(&self, tag: &Tag, text: &mut [u8]) {
        let mut counter = u128::from_be_bytes(*tag) & COUNTER_MASK;
        for chunk in text.chunks_mut(STREAM_BLOCKS * BLOCK_LEN) {
            let mut stream = [Block::default(); STREAM_BLOCKS];
            let stream = &mut stream[..chunk.len().div_ceil(BLOCK_LEN)];
            for block in stream.iter_mut() {
                *block = counter.to_be_bytes().into();
                counter = counter.wrapping_add(1);
            }
            self.ctr_cipher
                .get_or_init(|| Aes128Enc::new(&self.ctr_key.into()))
                .encrypt_blocks(stream);
            for (byte, key) in chunk.iter_mut().zip(Block::slice_as_flattened(stream)) {
                *byte ^= key;
            }
        }
    }
}

/// The S2V function of RFC 5297 section 2.4. It is a closure for the `aes` crate, which chooses the
/// processor's instructions once for the whole call and not for every block.
struct S2v<'a> {
    constants: &'a Cell<Option<KeyConstants>>,
    headers: &'a [&'a [u8]],
    plaintext: &'a [u8],
    tag: &'a mut Tag,
}

impl BlockSizeUser for S2v<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for S2v<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let constants = match self.constants.get() {
            Some(constants) => constants,
            None => {
                let cmac = Cmac::new(backend);
                KeyConstants {
                    cmac_subkey: cmac.subkey,
                    digest_of_zero: cmac.of(&[0; BLOCK_LEN]),
                }
            }
        };
        self.constants.set(Some(constants));
        let subkey = constants.cmac_subkey;
        let cmac = Cmac { backend, subkey };
        let (before, last) = match self.plaintext.split_last_chunk::<BLOCK_LEN>() {
            Some((before, last)) => (before, Some(last)),
            None => (&[][..], None),
        };
        let (mut text_blocks, rest) = before.as_chunks();
        let mut text_state = [0; BLOCK_LEN];
        let mut digest = constants.digest_of_zero;
        for mut header in self.headers.iter().copied() {
            // Each block of a CMAC waits for the one before, so the plaintext's blocks go through
            // the cipher's pipeline beside a header's.
            let mut header_state = [0; BLOCK_LEN];
            while let Some((header_block, header_rest @ [_, ..])) = header.split_first_chunk()
                && let Some(text_block) = text_blocks.split_off_first()
            {
                header_state = encrypt_block(backend, xor(header_state, *header_block));
                text_state = encrypt_block(backend, xor(text_state, *text_block));
                header = header_rest;
            }
            digest = xor(double(digest), cmac.finish(header_state, header));
        }
        let text_state = cmac.chain(text_state, text_blocks);
        *self.tag = match last {
            None => cmac.of(&xor(double(digest), padded(self.plaintext))),
            Some(last) if rest.is_empty() => cmac.finish(text_state, &xor(*last, digest)),
            Some(last) => {
                // The digest goes over the last 16 bytes, which lie across two blocks.
                let bits = 8 * rest.len();
                let ending = u128::from_le_bytes(xor(*last, digest));
                let straddling = little_endian(rest) | ending << bits;
                let state = cmac.chain(text_state, &[straddling.to_le_bytes()]);
                let padded_end = ending >> (128 - bits) | 0x80 << bits;
                cmac.chain(state, &[xor(padded_end.to_le_bytes(), double(subkey))])
            }
        };
    }
}

/// AES-CMAC (RFC 4493).
struct Cmac<'a, B> {
    backend: &'a B,
    /// The subkey for a last block that is whole. Doubling it gives that for a padded one.
    subkey: Tag,
}

impl<'a, B: BlockCipherEncBackend<BlockSize = U16>> Cmac<'a, B> {
    #[inline(always)]
    fn new(backend: &'a B) -> Self {
        let subkey = double(encrypt_block(backend, [0; BLOCK_LEN]));
        Self { backend, subkey }
    }

    #[inline(always)]
    fn of(&self, message: &[u8]) -> Tag {
        self.finish([0; BLOCK_LEN], message)
    }

    #[inline(always)]
    fn chain(&self, mut state: Tag, blocks: &[Tag]) -> Tag {
        for block in blocks {
            state = encrypt_block(self.backend, xor(state, *block));
        }
        state
    }

    /// Continues from `state` through `rest`, which is the end of the message.
    #[inline(always)]
    fn finish(&self, state: Tag, rest: &[u8]) -> Tag {
        let (blocks, last) = match rest.as_chunks() {
            ([blocks @ .., last], []) => (blocks, xor(*last, self.subkey)),
            (blocks, partial) => (blocks, xor(padded(partial), double(self.subkey))),
        };
        encrypt_block(self.backend, xor(self.chain(state, blocks), last))
    }
}

#[inline(always)]
fn encrypt_block(backend: &impl BlockCipherEncBackend<BlockSize = U16>, block: Tag) -> Tag {
    let mut block = Block::from(block);
    backend.encrypt_block_inplace(&mut block);
    block.into()
}

#[inline(always)]
fn xor(a: Tag, b: Tag) -> Tag {
    std::array::from_fn(|index| a[index] ^ b[index])
}

/// Multiplies by x in GF(2^128), without a branch on the secret top bit.
#[inline(always)]
fn double(block: Tag) -> Tag {
    let value = u128::from_be_bytes(block);
    let carry_mask = (value >> 127).wrapping_neg();
    ((value << 1) ^ (carry_mask & REDUCTION_POLYNOMIAL)).to_be_bytes()
}

/// Fills out less than a block with a one bit and then zeros.
#[inline(always)]
fn padded(partial: &[u8]) -> Tag {
    (little_endian(partial) | 0x80 << (8 * partial.len())).to_le_bytes()
}

/// Less than a block, as a number. Building it in registers is quicker than a copy to memory, which
/// the processor must finish before it can read the whole block back.
#[inline(always)]
fn little_endian(partial: &[u8]) -> u128 {
    let (words, bytes) = partial.as_chunks();
    let end = bytes
        .iter()
        .rfold(0, |sum, &byte| sum << 8 | u128::from(byte));
    words.iter().rfold(end, |sum, &word| {
        sum << 32 | u128::from(u32::from_le_bytes(word))
    })
}

#[cfg(test)]
mod tests {
    use aes_siv::siv::Aes128Siv;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn encrypt_hex(key: &str, headers: &[&str], plaintext: &str) -> String {
        let key: [u8; 32] = hex::FromHex::from_hex(key).unwrap();
        let headers: Vec<_> = headers.iter().map(|h| hex::decode(h).unwrap()).collect();
        let headers: Vec<_> = headers.iter().map(Vec::as_slice).collect();
        let mut text = hex::decode(plaintext).unwrap();
        let tag = Siv::new(&key).encrypt(&headers, &mut text);
        hex::encode(tag) + &hex::encode(text)
    }

    #[test]
    fn gives_the_vectors_of_rfc_5297() {
        assert_eq!(
            encrypt_hex(
                "fffefdfcfbfaf9f8f7f6f5f4f3f2f1f0f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff",
                &["101112131415161718191a1b1c1d1e1f2021222324252627"],
                "112233445566778899aabbccddee",
            ),
            "85632d07c6e8f37f950acd320a2ecc9340c02b9690c4dc04daef7f6afe5c"
        );
        assert_eq!(
            encrypt_hex(
                "7f7e7d7c7b7a79787776757473727170404142434445464748494a4b4c4d4e4f",
                &[
                    "00112233445566778899aabbccddeeffdeaddadadeaddadaffeeddccbbaa99887766554433221100",
                    "102030405060708090a0",
                    "09f911029d74e35bd84156c5635688c0",
                ],
                &hex::encode("this is some plaintext to encrypt using SIV-AES"),
            ),
            "7bdb6e3b432667eb06f4d14bff2fbd0fcb900f2fddbe404326601965c889bf17\
             dba77ceb094fa663b7a3f748ba8af829ea64ad544a272e9c485b62a3fd5c0d"
        );
    }

    #[test]
    fn agrees_with_the_reference_crate_and_refuses_any_changed_bit() {
        let bytes = |limit| vec(any::<u8>(), 0..limit);
        let text = prop_oneof![bytes(40), bytes(900)];
        let cases = (any::<[u8; 32]>(), vec(bytes(70), 0..3), text, 0..128u32);
        let result = seeded(2000).run(&cases, |(key, headers, plaintext, bit)| {
            let headers: Vec<_> = headers.iter().map(Vec::as_slice).collect();
            let mut expected = plaintext.clone();
            let expected_tag = Aes128Siv::new(&key.into())
                .encrypt_inout_detached(&headers, expected.as_mut_slice().into())
                .unwrap();
            let siv = Siv::new(&key);
            let mut text = plaintext.clone();
            let tag = siv.encrypt(&headers, &mut text);
            prop_assert_eq!((&text, &tag[..]), (&expected, &expected_tag[..]));

            let forged = (u128::from_be_bytes(tag) ^ (1 << bit)).to_be_bytes();
            prop_assert_eq!(siv.decrypt(&headers, &mut text.clone(), &forged), None);
            prop_assert_eq!(siv.decrypt(&headers, &mut text, &tag), Some(()));
            prop_assert_eq!(text, plaintext);
            Ok(())
        });
        result.unwrap();
    }
}
