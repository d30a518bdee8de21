//! How each authenticated reply of a batch is to be signed, kept until it has its transmit
//! timestamp.

use std::num::NonZeroU8;

use crate::protocol::auth::Keys;
use crate::protocol::nts::server::Seal;
use crate::responder::BATCH;

#[derive(Clone, Copy)]
pub enum Signature {
    /// A MAC made with the request's symmetric key, with a digest as long as the request's. It
    /// begins at the offset `start`, and covers all that is before it.
    Mac { key_id: u32, start: usize },
    /// An NTS authenticator.
    Nts(Seal),
}

impl Signature {
    /// Signs `packet`, which must be cut to the reply's length and be otherwise complete.
    #[inline(never)]
    pub fn apply(&self, keys: &Keys, packet: &mut [u8]) -> Option<()> {
        match self {
            Self::Nts(seal) => seal.apply(packet),
            Self::Mac { key_id, start } => {
                let (covered, mac) = packet.split_at_mut_checked(*start)?;
                let (key_id_field, digest) = mac.split_first_chunk_mut()?;
                *key_id_field = key_id.to_be_bytes();
                keys.get(key_id)?.sign(covered, digest);
                Some(())
            }
        }
    }
}

/// A 1-based index into [`Signatures`], so that an optional one takes a single byte of a `Reply`.
#[derive(Clone, Copy, Debug)]
pub struct SignatureSlot(NonZeroU8);

/// A ring of the last `BATCH` signatures.
pub struct Signatures {
    ring: [Signature; BATCH],
    newest: usize,
}

impl Default for Signatures {
    fn default() -> Self {
        Self {
            ring: [Signature::Mac {
                key_id: 0,
                start: 0,
            }; BATCH],
            newest: 0,
        }
    }
}

impl Signatures {
    /// Stores `signature` over the oldest one.
    pub fn push(&mut self, signature: Signature) -> SignatureSlot {
        self.newest = (self.newest + 1) % BATCH;
        self.ring[self.newest] = signature;
        SignatureSlot(NonZeroU8::MIN.saturating_add(self.newest as u8))
    }

    #[inline]
    pub fn get(&self, slot: SignatureSlot) -> Option<&Signature> {
        self.ring.get(usize::from(slot.0.get()) - 1)
    }
}
