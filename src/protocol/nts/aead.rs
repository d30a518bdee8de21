//! The two AEAD algorithms of NTS, and their keys.

use super::{gcm_siv, siv};

/// The length of the authentication tag, with either algorithm.
pub const TAG_LEN: usize = 16;
/// The length of the longest nonce that we send.
pub const MAX_NONCE_LEN: usize = 16;

// The variants have no doc comments, since clap would show them in `--help`.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Aead {
    #[default]
    #[value(name = "15", alias = "aes-siv-cmac-256")]
    AesSivCmac256 = 15,
    #[value(name = "30", alias = "aes-128-gcm-siv")]
    Aes128GcmSiv = 30,
}

impl Aead {
    /// Both algorithms, with first the one that makes packets shorter.
    pub const ALL: [Self; 2] = [Self::Aes128GcmSiv, Self::AesSivCmac256];

    /// The number in IANA's registry of AEAD algorithms.
    pub const fn id(self) -> u16 {
        self as u16
    }

    pub fn from_id(id: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|aead| aead.id() == id)
    }

    pub const fn key_len(self) -> usize {
        match self {
            Self::AesSivCmac256 => 32,
            Self::Aes128GcmSiv => 16,
        }
    }

    /// The length of our own nonces, and the least room that a peer's must take with its padding
    /// (RFC 8915 section 5.6).
    pub const fn nonce_len(self) -> usize {
        match self {
            Self::AesSivCmac256 => MAX_NONCE_LEN,
            Self::Aes128GcmSiv => gcm_siv::NONCE_LEN,
        }
    }

    /// How far into a ciphertext its encrypted bytes begin. The tag is before them or after them.
    pub const fn text_offset(self) -> usize {
        match self {
            Self::AesSivCmac256 => TAG_LEN,
            Self::Aes128GcmSiv => 0,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Key {
    /// For AES-SIV-CMAC-256 (RFC 5297), which every implementation has.
    Siv(Aligned<32>),
    /// For AES-128-GCM-SIV (RFC 8452).
    GcmSiv(Aligned<16>),
}

/// Aligned so that copies use whole 16-byte loads and stores. A load that spans two recent stores
/// defeats the processor's store forwarding, and stalls.
#[derive(Clone, Copy, PartialEq)]
#[repr(align(16))]
pub struct Aligned<const LEN: usize>([u8; LEN]);

impl<const LEN: usize> Aligned<LEN> {
    #[inline]
    fn write<'a>(&self, room: &'a mut [u8]) -> Option<&'a mut [u8]> {
        let (start, rest) = room.split_first_chunk_mut()?;
        *start = self.0;
        Some(rest)
    }
}

impl Key {
    /// The key's length tells its algorithm.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match bytes.try_into() {
            Ok(key) => Some(Self::Siv(Aligned(key))),
            Err(_) => Some(Self::GcmSiv(Aligned(bytes.try_into().ok()?))),
        }
    }

    /// A key whose bytes count up from `first`.
    #[cfg(any(test, feature = "internals"))]
    pub fn example(aead: Aead, first: usize) -> Self {
        let byte = |index| (first + index) as u8;
        match aead {
            Aead::AesSivCmac256 => Self::Siv(Aligned(std::array::from_fn(byte))),
            Aead::Aes128GcmSiv => Self::GcmSiv(Aligned(std::array::from_fn(byte))),
        }
    }

    /// Copies the key to the start of `room`, and returns the rest of that.
    #[inline]
    pub fn write<'a>(&self, room: &'a mut [u8]) -> Option<&'a mut [u8]> {
        match self {
            Self::Siv(key) => key.write(room),
            Self::GcmSiv(key) => key.write(room),
        }
    }

    pub fn aead(&self) -> Aead {
        match self {
            Self::Siv(_) => Aead::AesSivCmac256,
            Self::GcmSiv(_) => Aead::Aes128GcmSiv,
        }
    }

    /// Makes a ciphertext in place. `buffer` has the plaintext at `Aead::text_offset`, and room for
    /// the tag.
    #[inline]
    pub fn encrypt(&self, associated_data: &[u8], nonce: &[u8], buffer: &mut [u8]) -> Option<()> {
        match self {
            Self::Siv(Aligned(key)) => {
                let (tag, text) = buffer.split_first_chunk_mut()?;
                *tag = siv::encrypt(key, &[associated_data, nonce], text);
            }
            Self::GcmSiv(Aligned(key)) => {
                let (text, tag) = buffer.split_last_chunk_mut::<TAG_LEN>()?;
                *tag = gcm_siv::encrypt(key, nonce.try_into().ok()?, associated_data, text);
            }
        }
        Some(())
    }

    /// Decrypts `ciphertext` into `scratch`. Returns `None` if it is not authentic.
    #[inline]
    pub fn decrypt<'a>(
        &self,
        associated_data: &[u8],
        nonce: &[u8],
        ciphertext: &[u8],
        scratch: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let text = scratch.get_mut(..ciphertext.len().checked_sub(TAG_LEN)?)?;
        match self {
            Self::Siv(Aligned(key)) => {
                let (tag, encrypted) = ciphertext.split_first_chunk()?;
                text.copy_from_slice(encrypted);
                siv::decrypt(key, &[associated_data, nonce], text, tag)?;
            }
            Self::GcmSiv(Aligned(key)) => {
                let (encrypted, tag) = ciphertext.split_last_chunk::<TAG_LEN>()?;
                text.copy_from_slice(encrypted);
                gcm_siv::decrypt(key, nonce.try_into().ok()?, associated_data, text, tag)?;
            }
        }
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gcm_siv_gives_the_example_of_rfc_8452_section_8() {
        let bytes = |text| hex::decode(text).unwrap();
        let key = Key::from_bytes(&bytes("ee8e1ed9ff2540ae8f2ba9f50bc2f27c")).unwrap();
        let nonce = bytes("752abad3e0afb5f434dc4310");
        let mut buffer = [&b"Hello world"[..], &[0; TAG_LEN]].concat();
        key.encrypt(b"example", &nonce, &mut buffer).unwrap();
        let expected = "5d349ead175ef6b1def6fd4fbcdeb7e4793f4a1d7e4faa70100af1";
        assert_eq!(hex::encode(&buffer), expected);

        let mut scratch = [0; 32];
        let opened = key.decrypt(b"example", &nonce, &buffer, &mut scratch);
        assert_eq!(opened, Some(&b"Hello world"[..]));
        assert_eq!(key.decrypt(b"other", &nonce, &buffer, &mut scratch), None);
        assert_eq!(
            key.decrypt(b"example", &[0; 16], &buffer, &mut scratch),
            None
        );
    }
}
