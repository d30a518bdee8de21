//! Reads the certificate and private key for NTS-KE, and builds the TLS configuration from them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::der::Decode;

use crate::config;
use crate::host::files;
use crate::protocol::nts;
use crate::shared::nts::Certificate;
use crate::sys::opener::Opener;

/// Returns `None` if the settings name no certificate, which leaves NTS off.
pub fn load_certificate(opener: &Opener, settings: &config::Nts) -> Result<Option<Certificate>> {
    let Some(chain_path) = &settings.cert else {
        return Ok(None);
    };
    let Some(key_path) = &settings.key else {
        return Ok(None);
    };
    let chain = files::certificates(opener, chain_path)?;
    let key = files::parse(opener, key_path, |text| {
        // The parser's own error is dropped, since it can quote a line of the key file.
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .ok()
            .context("expected an unencrypted private key in PEM form")
    })?;
    let expires = expiry(&chain[0])
        .with_context(|| format!("{}: the first certificate is damaged", chain_path.display()))?;
    // NTS-KE needs TLS 1.3 or later, and is negotiated by ALPN (RFC 8915).
    let mut tls = rustls::ServerConfig::builder_with_provider(nts::tls_provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain.clone(), key)
        .map_err(|error| {
            anyhow!(
                "{} is not a usable key for {} ({error}); name the pair that were issued together",
                key_path.display(),
                chain_path.display()
            )
        })?;
    tls.alpn_protocols = vec![nts::ALPN.into()];
    tls.send_tls13_tickets = 0;
    Ok(Some(Certificate {
        tls: Arc::new(tls),
        chain,
        expires,
    }))
}

/// The Unix time at which `certificate` expires, or `None` if it cannot be parsed.
fn expiry(certificate: &CertificateDer<'_>) -> Option<i64> {
    let certificate = x509_cert::Certificate::from_der(certificate).ok()?;
    let not_after = certificate.tbs_certificate().validity().not_after;
    not_after.to_unix_duration().as_secs().try_into().ok()
}
