//! Network Time Security (RFC 8915), free of I/O.
//!
//! A client first runs the key exchange (NTS-KE) over TLS, whose messages are in [`records`]. It
//! comes away with two [`SessionKeys`], and with cookies that hold the same keys encrypted for the
//! server ([`cookie`]). Each NTP request then carries a cookie and an authenticator, and each reply
//! carries fresh cookies ([`client`], [`server`]).

pub mod certificate;
pub mod client;
pub mod cookie;
mod fields;
pub mod records;
pub mod server;
mod siv;

/// The TCP port of the key exchange (RFC 8915 section 4).
pub const KEY_EXCHANGE_PORT: u16 = 4460;
/// The TLS application protocol of the key exchange (RFC 8915 section 4).
pub const ALPN: &[u8] = b"ntske/1";
/// How many cookies a key exchange grants (RFC 8915 section 4.1.6), and so how many a client keeps.
pub const MAX_COOKIES: usize = 8;

/// The protocol id of NTPv4, the only protocol that we negotiate.
const NTPV4: u16 = 0;
/// The id of the only AEAD algorithm that we use, which every server must support (RFC 8915
/// section 4.1.5).
const AES_SIV_CMAC_256: u16 = 15;

const KEY_LEN: usize = 32;
/// A key for AES-SIV-CMAC-256, which is two AES-128 keys.
type AeadKey = [u8; KEY_LEN];

#[allow(
    deprecated,
    reason = "ring lacks a post-quantum key exchange, but these keys only authenticate the time, \
              so a recorded exchange is worth nothing later"
)]
pub fn tls_provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The two keys that a client shares with a server, which RFC 8915 calls C2S and S2C.
#[derive(Clone, Copy, PartialEq)]
pub struct SessionKeys {
    to_server: AeadKey,
    to_client: AeadKey,
}

impl SessionKeys {
    /// Derives the keys from the TLS session of a key exchange (RFC 8915 section 5.1).
    pub fn export<Data>(tls: &rustls::ConnectionCommon<Data>) -> Result<Self, rustls::Error> {
        Ok(Self {
            to_server: export_key(tls, Direction::ToServer)?,
            to_client: export_key(tls, Direction::ToClient)?,
        })
    }

    #[cfg(any(test, feature = "internals"))]
    pub const EXAMPLE: Self = Self {
        to_server: [1; KEY_LEN],
        to_client: [2; KEY_LEN],
    };
}

/// The last byte of the TLS exporter's context.
enum Direction {
    ToServer = 0,
    ToClient = 1,
}

fn export_key<Data>(
    tls: &rustls::ConnectionCommon<Data>,
    direction: Direction,
) -> Result<AeadKey, rustls::Error> {
    const LABEL: &[u8] = b"EXPORTER-network-time-security";
    let mut context = Vec::new();
    context.extend(NTPV4.to_be_bytes());
    context.extend(AES_SIV_CMAC_256.to_be_bytes());
    context.push(direction as u8);
    tls.export_keying_material([0; KEY_LEN], LABEL, Some(&context))
}
