//! Operations on 16-byte blocks, which both AEAD algorithms are composed from.

use aes::Aes128Enc;
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
};
use subtle::ConstantTimeEq;

pub const BLOCK_LEN: usize = 16;

pub type Block = [u8; BLOCK_LEN];

/// AES with one key, in the instructions that the `aes` crate has chosen for this processor. The
/// crate hands it to a `BlockCipherEncClosure`, so that it chooses once and not for every block.
pub trait Backend: BlockCipherEncBackend<BlockSize = U16> {
    #[inline(always)]
    fn encrypted(&self, block: Block) -> Block {
        let mut block = block.into();
        self.encrypt_block_inplace(&mut block);
        block.into()
    }
}

impl<B: BlockCipherEncBackend<BlockSize = U16>> Backend for B {}

#[inline(always)]
pub fn expand_key(key: &Block) -> Aes128Enc {
    Aes128Enc::new(key.into())
}

/// The exclusive or of two blocks. It takes two words, since bytes compile to far slower code.
#[inline(always)]
pub fn xor(a: Block, b: Block) -> Block {
    let [a, b]: [[u64; 2]; 2] = zerocopy::transmute!([a, b]);
    zerocopy::transmute!([a[0] ^ b[0], a[1] ^ b[1]])
}

/// Less than a block, as a number. Building it in registers is quicker than a copy to memory, which
/// the processor must finish before it can read the whole block back.
#[inline(always)]
pub fn little_endian(partial: &[u8]) -> u128 {
    let (words, bytes) = partial.as_chunks();
    let end = bytes
        .iter()
        .rfold(0, |sum, &byte| sum << 8 | u128::from(byte));
    words.iter().rfold(end, |sum, &word| {
        sum << 32 | u128::from(u32::from_le_bytes(word))
    })
}

/// Zeroes the decrypted `text` and returns `None` unless its tag is the expected one.
#[inline(always)]
pub fn keep_if_authentic(text: &mut [u8], tag: &Block, expected: &Block) -> Option<()> {
    let is_authentic = u128::from_ne_bytes(*tag).ct_eq(&u128::from_ne_bytes(*expected));
    if is_authentic.into() {
        return Some(());
    }
    text.fill(0);
    None
}

/// Encrypts or decrypts `text` in counter mode. `counter` gives the counter block for an index.
#[inline(always)]
pub fn apply_key_stream(cipher: &Aes128Enc, text: &mut [u8], counter: impl Fn(u32) -> Block) {
    cipher.encrypt_with_backend(CounterMode { text, counter });
}

struct CounterMode<'a, F> {
    text: &'a mut [u8],
    counter: F,
}

impl<F> BlockSizeUser for CounterMode<'_, F> {
    type BlockSize = U16;
}

impl<F: Fn(u32) -> Block> BlockCipherEncClosure for CounterMode<'_, F> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let (blocks, rest) = self.text.as_chunks_mut();
        for (index, block) in (0..).zip(blocks.iter_mut()) {
            *block = xor(*block, backend.encrypted((self.counter)(index)));
        }
        if !rest.is_empty() {
            let stream = backend.encrypted((self.counter)(blocks.len() as u32));
            for (byte, key) in rest.iter_mut().zip(stream) {
                *byte ^= key;
            }
        }
    }
}
