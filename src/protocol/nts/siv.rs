//! AES-SIV-CMAC-256 (RFC 5297), composed from the `aes` crate's block cipher.
//!
//! Each NTS request brings two keys that are used once, so setting a key up costs as much as using
//! it. The `aes-siv` crate expands decryption keys that SIV never uses, and expands the CTR key
//! again at every call. The tests hold this code to that crate and to the RFC's vectors.

use aes::Aes128Enc;
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser,
};

use super::block::{
    self, BLOCK_LEN, Backend, Block, expand_key, keep_if_authentic, little_endian, xor,
};

/// What is folded in when a doubling in GF(2^128) overflows (RFC 5297 section 2.3).
const REDUCTION_POLYNOMIAL: u128 = 0x87;
/// The two bits of the synthetic IV that are cleared to make the counter (RFC 5297 section 2.5).
const COUNTER_MASK: u128 = !(1 << 63 | 1 << 31);

/// The key of S2V, and then that of CTR.
pub type SivKey = [u8; 2 * BLOCK_LEN];

/// Encrypts `text` in place, with a key that is not kept. `headers` are the associated data, with
/// the nonce last. The synthetic IV that it returns is also the authentication tag.
#[inline]
pub fn encrypt(key: &SivKey, headers: &[&[u8]], text: &mut [u8]) -> Block {
    let [mac_key, ctr_key] = split(key);
    let [tag] = synthetic_ivs(&expand_key(mac_key), None, [headers], text);
    apply_key_stream(&expand_key(ctr_key), &tag, text);
    tag
}

/// Decrypts `text` in place, or zeroes it and returns `None` if it is not authentic.
#[inline]
pub fn decrypt(key: &SivKey, headers: &[&[u8]], text: &mut [u8], tag: &Block) -> Option<()> {
    let [mac_key, ctr_key] = split(key);
    // Most requests have nothing to decrypt.
    if !text.is_empty() {
        apply_key_stream(&expand_key(ctr_key), tag, text);
    }
    let [expected] = synthetic_ivs(&expand_key(mac_key), None, [headers], text);
    keep_if_authentic(text, tag, &expected)
}

/// A key that is set up once for many messages, as that of a day's cookies is.
pub struct Siv {
    mac_cipher: Aes128Enc,
    ctr_cipher: Aes128Enc,
    constants: KeyConstants,
}

/// The parts of S2V that depend only on the key.
#[derive(Clone, Copy, Default)]
struct KeyConstants {
    cmac_subkey: Block,
    digest_of_zero: Block,
}

impl Siv {
    pub fn new(key: &SivKey) -> Self {
        let [mac_cipher, ctr_cipher] = split(key).each_ref().map(expand_key);
        let mut constants = KeyConstants::default();
        mac_cipher.encrypt_with_backend(&mut constants);
        Self {
            mac_cipher,
            ctr_cipher,
            constants,
        }
    }

    /// Like [`encrypt`].
    pub fn encrypt(&self, headers: &[&[u8]], text: &mut [u8]) -> Block {
        let [tag] = synthetic_ivs(&self.mac_cipher, Some(&self.constants), [headers], text);
        apply_key_stream(&self.ctr_cipher, &tag, text);
        tag
    }

    /// Like [`decrypt`]. It also returns the tag that the plaintext has under `next_headers`. The
    /// two tags share the CMAC of all but the plaintext's last block, and the cipher's pipeline.
    #[inline]
    pub fn decrypt(
        &self,
        headers: &[&[u8]],
        text: &mut [u8],
        tag: &Block,
        next_headers: &[&[u8]],
    ) -> Option<Block> {
        apply_key_stream(&self.ctr_cipher, tag, text);
        let both = [headers, next_headers];
        let [expected, next] = synthetic_ivs(&self.mac_cipher, Some(&self.constants), both, text);
        keep_if_authentic(text, tag, &expected)?;
        Some(next)
    }

    /// Encrypts a plaintext again, given the tag that `decrypt` returned for that same plaintext.
    #[inline]
    pub fn encrypt_again(&self, tag: &Block, text: &mut [u8]) {
        apply_key_stream(&self.ctr_cipher, tag, text);
    }
}

#[inline(always)]
fn split(key: &SivKey) -> &[Block; 2] {
    zerocopy::transmute_ref!(key)
}

#[inline(always)]
fn synthetic_ivs<const COUNT: usize>(
    cipher: &Aes128Enc,
    constants: Option<&KeyConstants>,
    header_lists: [&[&[u8]]; COUNT],
    plaintext: &[u8],
) -> [Block; COUNT] {
    let mut tags = [Block::default(); COUNT];
    cipher.encrypt_with_backend(S2v {
        constants,
        header_lists,
        plaintext,
        tags: &mut tags,
    });
    tags
}

#[inline(always)]
fn apply_key_stream(cipher: &Aes128Enc, tag: &Block, text: &mut [u8]) {
    let first = u128::from_be_bytes(*tag) & COUNTER_MASK;
    block::apply_key_stream(cipher, text, |index| {
        first.wrapping_add(index.into()).to_be_bytes()
    });
}

impl KeyConstants {
    /// Takes `beside` two blocks further meanwhile, in the pipeline's spare room.
    #[inline(always)]
    fn new(backend: &impl Backend, beside: &mut CmacProgress<'_>) -> Self {
        let encrypted_zero = backend.encrypted([0; BLOCK_LEN]);
        beside.advance(backend);
        beside.advance(backend);
        let cmac_subkey = double(encrypted_zero);
        Self {
            cmac_subkey,
            // The zero block is its message's last, so the subkey is added to it.
            digest_of_zero: backend.encrypted(cmac_subkey),
        }
    }
}

impl BlockSizeUser for &mut KeyConstants {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for &mut KeyConstants {
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        *self = KeyConstants::new(backend, &mut CmacProgress::new(&[]));
    }
}

/// The S2V function of RFC 5297 section 2.4, for one plaintext under each of some lists of headers.
struct S2v<'a, const COUNT: usize> {
    constants: Option<&'a KeyConstants>,
    header_lists: [&'a [&'a [u8]]; COUNT],
    plaintext: &'a [u8],
    tags: &'a mut [Block; COUNT],
}

impl<const COUNT: usize> BlockSizeUser for S2v<'_, COUNT> {
    type BlockSize = U16;
}

impl<const COUNT: usize> BlockCipherEncClosure for S2v<'_, COUNT> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let mut first_header = self.header_lists[0].first().copied().map(CmacProgress::new);
        let constants = match (self.constants, &mut first_header) {
            (Some(constants), _) => *constants,
            (None, Some(header)) => KeyConstants::new(backend, header),
            (None, None) => KeyConstants::new(backend, &mut CmacProgress::new(&[])),
        };
        let subkey = constants.cmac_subkey;
        let cmac = Cmac { backend, subkey };
        let (before, last) = match self.plaintext.split_last_chunk::<BLOCK_LEN>() {
            Some((before, last)) => (before, Some(last)),
            None => (&[][..], None),
        };
        let (mut text_blocks, rest) = before.as_chunks();
        let mut text_state = [0; BLOCK_LEN];
        let mut digests = [constants.digest_of_zero; COUNT];
        for (digest, headers) in digests.iter_mut().zip(self.header_lists) {
            for header in headers {
                let mut header = first_header.take().unwrap_or(CmacProgress::new(header));
                // Each block of a CMAC waits for the one before, so the plaintext's blocks go
                // through the cipher's pipeline beside a header's.
                while let [text_block, later @ ..] = text_blocks
                    && header.advance(backend)
                {
                    text_state = backend.encrypted(xor(text_state, *text_block));
                    text_blocks = later;
                }
                *digest = xor(double(*digest), cmac.finish(header.state, header.rest));
            }
        }
        let text_state = cmac.chain(text_state, text_blocks);
        for (tag, digest) in self.tags.iter_mut().zip(digests) {
            *tag = match last {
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
}

/// A CMAC that is part of the way through its message.
struct CmacProgress<'a> {
    state: Block,
    rest: &'a [u8],
}

impl<'a> CmacProgress<'a> {
    #[inline(always)]
    fn new(message: &'a [u8]) -> Self {
        Self {
            state: [0; BLOCK_LEN],
            rest: message,
        }
    }

    /// Takes in one more block, or returns false at the last one, which needs the subkey.
    #[inline(always)]
    fn advance(&mut self, backend: &impl Backend) -> bool {
        let Some((block, rest @ [_, ..])) = self.rest.split_first_chunk() else {
            return false;
        };
        self.state = backend.encrypted(xor(self.state, *block));
        self.rest = rest;
        true
    }
}

/// AES-CMAC (RFC 4493).
struct Cmac<'a, B> {
    backend: &'a B,
    /// The subkey for a last block that is whole. Doubling it gives that for a padded one.
    subkey: Block,
}

impl<B: Backend> Cmac<'_, B> {
    #[inline(always)]
    fn of(&self, message: &[u8]) -> Block {
        self.finish([0; BLOCK_LEN], message)
    }

    #[inline(always)]
    fn chain(&self, mut state: Block, blocks: &[Block]) -> Block {
        for block in blocks {
            state = self.backend.encrypted(xor(state, *block));
        }
        state
    }

    /// Continues from `state` through `rest`, which is the end of the message.
    #[inline(always)]
    fn finish(&self, state: Block, rest: &[u8]) -> Block {
        let (blocks, last) = match rest.as_chunks() {
            ([blocks @ .., last], []) => (blocks, xor(*last, self.subkey)),
            (blocks, partial) => (blocks, xor(padded(partial), double(self.subkey))),
        };
        self.backend.encrypted(xor(self.chain(state, blocks), last))
    }
}

/// Multiplies by x in GF(2^128), without a branch on the secret top bit.
#[inline(always)]
fn double(block: Block) -> Block {
    let value = u128::from_be_bytes(block);
    let carry_mask = (value >> 127).wrapping_neg();
    ((value << 1) ^ (carry_mask & REDUCTION_POLYNOMIAL)).to_be_bytes()
}

/// Fills out less than a block with a one bit and then zeros.
#[inline(always)]
fn padded(partial: &[u8]) -> Block {
    (little_endian(partial) | 0x80 << (8 * partial.len())).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use aes_siv::KeyInit;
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
        let tag = encrypt(&key, &headers, &mut text);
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
            prop_assert_eq!(
                siv.decrypt(&headers, &mut text.clone(), &forged, &headers),
                None
            );
            prop_assert_eq!(siv.decrypt(&headers, &mut text, &tag, &headers), Some(tag));
            prop_assert_eq!(&text, &plaintext);

            let other_tag = siv.encrypt(&[&key], &mut text);
            prop_assert_eq!(
                siv.decrypt(&[&key], &mut text, &other_tag, &headers),
                Some(tag)
            );
            siv.encrypt_again(&tag, &mut text);
            prop_assert_eq!(&text, &expected);
            text.clone_from(&plaintext);

            prop_assert_eq!(encrypt(&key, &headers, &mut text), tag);
            prop_assert_eq!(&text, &expected);
            prop_assert_eq!(decrypt(&key, &headers, &mut text.clone(), &forged), None);
            prop_assert_eq!(decrypt(&key, &headers, &mut text, &tag), Some(()));
            prop_assert_eq!(text, plaintext);
            Ok(())
        });
        result.unwrap();
    }
}
