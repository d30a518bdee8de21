//! The server's nonces, for cookies and for authenticators.
//!
//! The ciphers need them only to differ. But they travel unencrypted, and an observer who could
//! relate a cookie's nonce to that of the reply which held it could follow a client from one
//! address to another (RFC 8915 section 9.1). So each is a count, encrypted with a random key.

use aes::Aes128Enc;

use super::aead::MAX_NONCE_LEN;
use super::block::{self, Block, expand_key};

/// How many are made at once, so that they share the cipher's pipeline.
const STOCK_LEN: usize = 16;

pub struct Nonces {
    cipher: Aes128Enc,
    stock: [Block; STOCK_LEN],
    taken: u64,
}

impl Nonces {
    /// `key` must be random and secret.
    pub fn new(key: u128) -> Self {
        Self {
            cipher: expand_key(&key.to_le_bytes()),
            stock: Default::default(),
            taken: 0,
        }
    }

    #[inline]
    pub fn next(&mut self) -> [u8; MAX_NONCE_LEN] {
        let place = self.taken as usize % STOCK_LEN;
        if place == 0 {
            self.restock();
        }
        self.taken = self.taken.wrapping_add(1);
        self.stock[place]
    }

    fn restock(&mut self) {
        let first = u128::from(self.taken);
        self.stock = Default::default();
        block::apply_key_stream(&self.cipher, self.stock.as_flattened_mut(), |index| {
            (first + u128::from(index)).to_le_bytes()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_nonces_resemble_each_other() {
        let mut all = Vec::new();
        for key in [0, 1] {
            let mut nonces = Nonces::new(key);
            all.extend((0..100).map(|_| u128::from_le_bytes(nonces.next())));
        }
        // Unrelated nonces differ in 64 bits, with a standard deviation under 6.
        for (index, nonce) in all.iter().enumerate() {
            for earlier in &all[..index] {
                assert!((nonce ^ earlier).count_ones() > 32);
            }
        }
    }
}
