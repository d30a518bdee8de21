//! The NTS extension fields, and the authenticator that seals a packet.

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;

use crate::protocol::trailer::{Field, field_header};

pub const UNIQUE_ID: u16 = 0x0104;
pub const COOKIE: u16 = 0x0204;
pub const PLACEHOLDER: u16 = 0x0304;
pub const AUTHENTICATOR: u16 = 0x0404;

pub const NONCE_LEN: usize = 16;
pub const TAG_LEN: usize = 16;
/// The bytes of one of our authenticators that come before its plaintext.
pub const AUTHENTICATOR_LEN: usize = 8 + NONCE_LEN + TAG_LEN;

/// Fills in the authenticator at `start`, whose plaintext is in place and ends the packet.
pub fn seal(
    packet: &mut [u8],
    start: usize,
    key: &[u8; 32],
    nonce: &[u8; NONCE_LEN],
) -> Option<()> {
    let (covered, field) = packet.split_at_mut_checked(start)?;
    let field_len = field.len();
    let (head, plaintext) = field.split_first_chunk_mut::<AUTHENTICATOR_LEN>()?;
    head[..4].copy_from_slice(&field_header(AUTHENTICATOR, field_len - 4));
    head[4..6].copy_from_slice(&(NONCE_LEN as u16).to_be_bytes());
    head[6..8].copy_from_slice(&((TAG_LEN + plaintext.len()) as u16).to_be_bytes());
    head[8..8 + NONCE_LEN].copy_from_slice(nonce);
    let tag = Aes128Siv::new(key.into())
        .encrypt_inout_detached([&*covered, nonce], plaintext.into())
        .ok()?;
    head[8 + NONCE_LEN..].copy_from_slice(&tag);
    Some(())
}

/// Checks `packet` against its authenticator, and gives the plaintext in `scratch`.
pub fn open<'a>(
    packet: &[u8],
    authenticator: Field<'_>,
    key: &[u8; 32],
    scratch: &'a mut [u8],
) -> Option<&'a [u8]> {
    let (&[n0, n1, c0, c1], rest) = authenticator.body.split_first_chunk()?;
    let nonce_len = usize::from(u16::from_be_bytes([n0, n1]));
    let sealed_len = usize::from(u16::from_be_bytes([c0, c1]));
    // Nonce and padding must leave room for the reply's nonce.
    (nonce_len > 0 && rest.len() >= NONCE_LEN + sealed_len.next_multiple_of(4)).then_some(())?;
    let sealed = rest
        .get(nonce_len.next_multiple_of(4)..)?
        .get(..sealed_len)?;
    let (tag, ciphertext) = sealed.split_first_chunk::<TAG_LEN>()?;
    let plaintext = scratch.get_mut(..ciphertext.len())?;
    plaintext.copy_from_slice(ciphertext);
    let covered = [packet.get(..authenticator.start)?, rest.get(..nonce_len)?];
    Aes128Siv::new(key.into())
        .decrypt_inout_detached(covered, (&mut *plaintext).into(), tag.into())
        .ok()?;
    Some(plaintext)
}
