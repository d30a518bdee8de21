//! The NTS extension fields, and the authenticator that protects a packet (RFC 8915 section 5).

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::AeadKey;
use super::siv::Siv;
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
/// The length of our own nonces, and the least room that a peer's must take with its padding.
pub const NONCE_LEN: usize = 16;
/// The length of AES-SIV's authentication tag, which comes before the encrypted bytes.
pub const TAG_LEN: usize = 16;
pub const AUTHENTICATOR_HEAD_LEN: usize = size_of::<AuthenticatorHead>();

/// An authenticator as we write it, up to its encrypted extension fields.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct AuthenticatorHead {
    field_header: [u8; FIELD_HEADER_LEN],
    nonce_len: U16,
    /// The length of the tag and the encrypted extension fields together.
    ciphertext_len: U16,
    nonce: [u8; NONCE_LEN],
    tag: [u8; TAG_LEN],
}

/// Fills in the authenticator at offset `start`, which covers all of `packet` before it.
///
/// The caller leaves `AUTHENTICATOR_HEAD_LEN` bytes of room there. Whatever follows that room, to
/// the end of `packet`, is the plaintext, and is encrypted in place.
pub fn seal(packet: &mut [u8], start: usize, key: &AeadKey, nonce: &[u8; NONCE_LEN]) -> Option<()> {
    let (associated_data, field) = packet.split_at_mut_checked(start)?;
    let field_len = field.len();
    let (head, plaintext) = AuthenticatorHead::mut_from_prefix(field).ok()?;
    head.field_header = field_header(AUTHENTICATOR, field_len - FIELD_HEADER_LEN);
    head.nonce_len = U16::new(NONCE_LEN as u16);
    head.ciphertext_len = U16::new((TAG_LEN + plaintext.len()) as u16);
    head.nonce = *nonce;
    head.tag = Siv::new(key).encrypt(&[associated_data, nonce], plaintext);
    Some(())
}

/// Verifies `packet` against its authenticator field. Returns the encrypted extension fields,
/// decrypted into `scratch`, or `None` if the field is malformed or the packet is not authentic.
pub fn open<'a>(
    packet: &[u8],
    authenticator: Field<'_>,
    key: &AeadKey,
    scratch: &'a mut [u8],
) -> Option<&'a [u8]> {
    let (nonce_len, rest) = split_u16(authenticator.body)?;
    let (ciphertext_len, rest) = split_u16(rest)?;
    let nonce_len = usize::from(nonce_len);
    let ciphertext_len = usize::from(ciphertext_len);
    // RFC 8915 section 5.6: a short nonce must be made up for with padding, so that a reply with
    // a full nonce is no longer than its request.
    let min_len = NONCE_LEN + ciphertext_len.next_multiple_of(FIELD_ALIGNMENT);
    if nonce_len == 0 || rest.len() < min_len {
        return None;
    }
    let nonce = rest.get(..nonce_len)?;
    let after_nonce = rest.get(nonce_len.next_multiple_of(FIELD_ALIGNMENT)..)?;
    let ciphertext = after_nonce.get(..ciphertext_len)?;
    let (tag, encrypted) = ciphertext.split_first_chunk::<TAG_LEN>()?;

    let plaintext = scratch.get_mut(..encrypted.len())?;
    plaintext.copy_from_slice(encrypted);
    let associated_data = packet.get(..authenticator.start)?;
    Siv::new(key).decrypt(&[associated_data, nonce], plaintext, tag)?;
    Some(plaintext)
}
