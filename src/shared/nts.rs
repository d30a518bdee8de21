//! The certificate and the counters of the NTS key exchange.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwapOption;

/// The certificate in use, or none if NTS is off. The supervisor replaces it when it is renewed.
pub type SharedCertificate = Arc<ArcSwapOption<Certificate>>;

pub struct Certificate {
    pub tls: Arc<rustls::ServerConfig>,
    pub chain: Vec<rustls::pki_types::CertificateDer<'static>>,
    /// The Unix time at which the first certificate of the chain to expire does so.
    pub expires: i64,
}

#[derive(Default)]
pub struct KeyExchangeCounts {
    /// The connections that were accepted.
    pub connections: AtomicU64,
    /// The connections that were given cookies.
    pub grants: AtomicU64,
}
