//! Reads the certificate and private key for NTS-KE, and builds the TLS configuration from them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use crate::config;
use crate::host::files;
use crate::protocol::nts::{self, certificate};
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
    let ends: Option<Vec<i64>> = chain
        .iter()
        .map(|one| Some(*certificate::validity(one)?.end()))
        .collect();
    let expires = ends
        .and_then(|ends| ends.into_iter().min())
        .with_context(|| format!("{}: a certificate in it is damaged", chain_path.display()))?;
    ensure!(
        !certificate::lacks_extensions(&chain[0]),
        "{}: it is a version 1 certificate, which cannot hold the server's name; issue it again \
         with a subjectAltName",
        chain_path.display()
    );
    ensure!(
        nts::tls_provider()
            .key_provider
            .load_private_key(key.clone_key())
            .is_ok(),
        "{}: this kind of key is not supported; use P-256, P-384, Ed25519 or RSA of 2048 bits or more",
        key_path.display()
    );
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
