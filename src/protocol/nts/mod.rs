//! Network Time Security (RFC 8915) with AES-SIV-CMAC-256, free of I/O.

pub mod client;
pub mod cookie;
mod fields;
pub mod records;
pub mod server;

pub const KEY_EXCHANGE_PORT: u16 = 4460;
pub const ALPN: &[u8] = b"ntske/1";
pub const MAX_COOKIES: usize = 8;
const AES_SIV_CMAC_256: u16 = 15;

#[allow(
    deprecated,
    reason = "ring lacks a post-quantum key exchange, and these keys guard nothing worth storing up"
)]
pub fn tls_provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The two keys of one client.
#[derive(Clone, Copy, PartialEq)]
pub struct SessionKeys {
    to_server: [u8; 32],
    to_client: [u8; 32],
}

impl SessionKeys {
    pub fn export<Data>(tls: &rustls::ConnectionCommon<Data>) -> Result<Self, rustls::Error> {
        let key = |direction: u8| {
            let [high, low] = AES_SIV_CMAC_256.to_be_bytes();
            let context = [0, 0, high, low, direction];
            tls.export_keying_material([0; 32], b"EXPORTER-network-time-security", Some(&context))
        };
        Ok(Self {
            to_server: key(0)?,
            to_client: key(1)?,
        })
    }

    #[cfg(any(test, feature = "internals"))]
    pub const EXAMPLE: Self = Self {
        to_server: [1; 32],
        to_client: [2; 32],
    };
}
