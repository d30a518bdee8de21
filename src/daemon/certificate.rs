//! Reads the NTS certificate and its key.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::der::Decode;

use crate::config;
use crate::host::files;
use crate::live::Certificate;
use crate::protocol::nts;
use crate::sys::opener::Opener;

pub fn load_certificate(opener: &Opener, settings: &config::Nts) -> Result<Option<Certificate>> {
    let (Some(chain_path), Some(key_path)) = (&settings.cert, &settings.key) else {
        return Ok(None);
    };
    let chain = files::certificates(opener, chain_path)?;
    let key = files::parse(opener, key_path, |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .ok()
            .context("expected an unencrypted private key in PEM form")
    })?;
    let expires = expiry(&chain[0])
        .with_context(|| format!("{}: the first certificate is damaged", chain_path.display()))?;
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

fn expiry(certificate: &CertificateDer<'_>) -> Option<i64> {
    let certificate = x509_cert::Certificate::from_der(certificate).ok()?;
    certificate
        .tbs_certificate()
        .validity()
        .not_after
        .to_unix_duration()
        .as_secs()
        .try_into()
        .ok()
}
