//! Network Time Security (RFC 8915), free of I/O.
//!
//! A client first runs the key exchange (NTS-KE) over TLS: it sends a [`request`] and gets a
//! [`grant`], each a series of [`records`]. It comes away with two [`SessionKeys`], and with
//! cookies that hold the same keys encrypted for the server ([`cookie`]). Each NTP request then
//! carries a cookie and an authenticator, and each reply carries fresh cookies ([`client`],
//! [`server`]).

mod aead;
mod block;
pub mod certificate;
pub mod client;
pub mod cookie;
mod fields;
mod gcm_siv;
pub mod grant;
mod nonces;
pub mod pool;
pub mod records;
pub mod request;
pub mod server;
mod siv;

pub use aead::Aead;
use aead::Key;

/// The TCP port of the key exchange (RFC 8915 section 4).
pub const KEY_EXCHANGE_PORT: u16 = 4460;
/// The TLS application protocol of the key exchange (RFC 8915 section 4).
pub const ALPN: &[u8] = b"ntske/1";
/// How many cookies a key exchange grants (RFC 8915 section 4.1.6), and so how many a client keeps.
pub const MAX_COOKIES: usize = 8;

/// The protocol id of NTPv4, the only protocol that we negotiate.
const NTPV4: u16 = 0;

/// AWS-LC has the post-quantum key exchange X25519MLKEM768, and quick code for P-384.
pub fn tls_provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

/// The two keys that a client shares with a server, which RFC 8915 calls C2S and S2C.
#[derive(Clone, Copy, PartialEq)]
pub struct SessionKeys {
    to_server: Key,
    to_client: Key,
}

impl SessionKeys {
    /// Derives the keys from the TLS session of a key exchange (RFC 8915 section 5.1).
    pub fn export<Data>(tls: &rustls::ConnectionCommon<Data>, aead: Aead) -> Option<Self> {
        Some(Self {
            to_server: export_key(tls, aead, Direction::ToServer)?,
            to_client: export_key(tls, aead, Direction::ToClient)?,
        })
    }

    /// Reads the client-to-server key and then the other. Their length tells their algorithm.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (to_server, to_client) = bytes.split_at(bytes.len() / 2);
        Some(Self {
            to_server: Key::from_bytes(to_server)?,
            to_client: Key::from_bytes(to_client)?,
        })
    }

    pub fn aead(&self) -> Aead {
        self.to_server.aead()
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn example(aead: Aead) -> Self {
        Self {
            to_server: Key::example(aead, 0),
            to_client: Key::example(aead, aead.key_len()),
        }
    }
}

/// The last byte of the TLS exporter's context.
enum Direction {
    ToServer = 0,
    ToClient = 1,
}

fn export_key<Data>(
    tls: &rustls::ConnectionCommon<Data>,
    aead: Aead,
    direction: Direction,
) -> Option<Key> {
    const LABEL: &[u8] = b"EXPORTER-network-time-security";
    let mut context = Vec::new();
    context.extend(NTPV4.to_be_bytes());
    context.extend(aead.id().to_be_bytes());
    context.push(direction as u8);
    let key = tls.export_keying_material(vec![0; aead.key_len()], LABEL, Some(&context));
    Key::from_bytes(&zeroize::Zeroizing::new(key.ok()?))
}
