//! The NTS extension fields, and the authenticator that protects a packet (RFC 8915 section 5).

use super::aead::{Aead, Key, MAX_NONCE_LEN, TAG_LEN};
use crate::protocol::trailer::{FIELD_ALIGNMENT, FIELD_HEADER_LEN, Field, field_header, split_u16};

/// The Unique Identifier field, which a reply echoes (RFC 8915 section 5.3).
pub const UNIQUE_ID: u16 = 0x0104;
/// The NTS Cookie field (RFC 8915 section 5.4).
pub const COOKIE: u16 = 0x0204;
/// The NTS Cookie Placeholder field, which makes room in a request for one more cookie in its
/// reply (RFC 8915 section 5.5).
pub const PLACEHOLDER: u16 = 0x0304;
/// The NTS Authenticator and Encrypted Extension Fields field (RFC 8915 section 5.6).
pub const AUTHENTICATOR: u16 = 0x0404;

/// The shortest unique identifier that RFC 8915 section 5.3 allows.
pub const MIN_UNIQUE_ID_LEN: usize = 32;
/// An authenticator's field header, and the 16-bit lengths of its nonce and its ciphertext.
const LENGTHS_END: usize = FIELD_HEADER_LEN + 2 * size_of::<u16>();

/// The length of an authenticator that we write, without its encrypted extension fields.
pub const fn authenticator_overhead(aead: Aead) -> usize {
    LENGTHS_END + aead.nonce_len() + TAG_LEN
}

/// How far into such an authenticator those fields begin.
pub const fn plaintext_offset(aead: Aead) -> usize {
    LENGTHS_END + aead.nonce_len() + aead.text_offset()
}

/// Fills in the authenticator that reaches from offset `start` to the end of `packet`, and covers
/// all that is before it. The plaintext at `plaintext_offset` is encrypted in place.
#[inline]
pub fn seal(packet: &mut [u8], start: usize, key: &Key, nonce: &[u8; MAX_NONCE_LEN]) -> Option<()> {
    let nonce = &nonce[..key.aead().nonce_len()];
    let (associated_data, field) = packet.split_at_mut_checked(start)?;
    let (header, body) = field.split_first_chunk_mut()?;
    *header = field_header(AUTHENTICATOR, body.len());
    let (lengths, rest) = body.split_first_chunk_mut()?;
    let (nonce_room, ciphertext) = rest.split_at_mut_checked(nonce.len())?;
    *lengths = ((nonce.len() as u32) << u16::BITS | ciphertext.len() as u32).to_be_bytes();
    nonce_room.copy_from_slice(nonce);
    key.encrypt(associated_data, nonce, ciphertext)
}

/// Verifies `packet` against its authenticator field. Returns the encrypted extension fields,
/// decrypted into `scratch`, or `None` if the field is malformed or the packet is not authentic.
#[inline]
pub fn open<'a>(
    packet: &[u8],
    authenticator: Field<'_>,
    key: &Key,
    scratch: &'a mut [u8],
) -> Option<&'a [u8]> {
    let (nonce_len, rest) = split_u16(authenticator.body)?;
    let (ciphertext_len, rest) = split_u16(rest)?;
    let nonce_len = usize::from(nonce_len);
    let ciphertext_len = usize::from(ciphertext_len);
    // RFC 8915 section 5.6: a short nonce must be made up for with padding, so that a reply with
    // a full nonce is no longer than its request.
    let min_len = key.aead().nonce_len() + ciphertext_len.next_multiple_of(FIELD_ALIGNMENT);
    if nonce_len == 0 || rest.len() < min_len {
        return None;
    }
    let nonce = rest.get(..nonce_len)?;
    let after_nonce = rest.get(nonce_len.next_multiple_of(FIELD_ALIGNMENT)..)?;
    let ciphertext = after_nonce.get(..ciphertext_len)?;
    let associated_data = packet.get(..authenticator.start)?;
    key.decrypt(associated_data, nonce, ciphertext, scratch)
}
