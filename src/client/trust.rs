//! Decides whether an NTS server's certificate is trusted.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::host::files;
use crate::protocol::nts::{self, certificate};
use crate::sys::opener::Opener;

#[derive(Debug)]
pub struct Trust {
    authorities: Arc<WebPkiServerVerifier>,
    /// The certificates that the operator named. A server may present one of them as its own.
    named: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// Trusts the certificates at `only`, or else the system's, and also those at each of `extra`.
    pub fn load(opener: &Opener, only: Option<&Path>, extra: &[PathBuf]) -> Result<Arc<Self>> {
        let mut named = Vec::new();
        for path in only.into_iter().chain(extra.iter().map(PathBuf::as_path)) {
            named.extend(certificates_at(opener, path)?);
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(named.iter().cloned());
        if only.is_none() {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        ensure!(
            !roots.is_empty(),
            "no certificate authority is trusted; install ca-certificates, or name a file of them"
        );
        let builder =
            WebPkiServerVerifier::builder_with_provider(roots.into(), nts::tls_provider());
        let authorities = builder.build()?;
        Ok(Arc::new(Self { authorities, named }))
    }
}

/// The certificates in a PEM file, or in those files of a folder that hold any.
fn certificates_at(opener: &Opener, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let Ok(entries) = fs::read_dir(path) else {
        return files::certificates(opener, path);
    };
    let read = |entry: fs::DirEntry| files::certificates(opener, &entry.path()).ok();
    Ok(entries.flatten().filter_map(read).flatten().collect())
}

/// The Unix time by which certificates are judged. The caller supplies it, since the host's clock
/// may be far out before NTP has worked (RFC 8915 section 8.5).
#[derive(Clone, Copy, Debug)]
pub enum Date {
    Known(i64),
    /// It is this or later. A certificate that has expired is refused, but one that is not valid
    /// yet is taken, on condition that the server's time lies within it.
    AtLeast(i64),
}

/// The verifier for one connection.
#[derive(Debug)]
pub struct Verifier {
    trust: Arc<Trust>,
    date: Date,
    /// The Unix times at which the chain is valid, if it was taken before the first of them.
    pub condition: OnceLock<RangeInclusive<i64>>,
}

impl Verifier {
    pub fn new(trust: &Arc<Trust>, date: Date) -> Arc<Self> {
        Arc::new(Self {
            trust: trust.clone(),
            date,
            condition: OnceLock::new(),
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let validity = certificate::validity(own).ok_or(CertificateError::BadEncoding)?;
        let (Date::Known(mut now) | Date::AtLeast(mut now)) = self.date;
        if matches!(self.date, Date::AtLeast(_)) {
            let others = intermediates
                .iter()
                .filter_map(|one| certificate::validity(one));
            let start = others
                .map(|other| *other.start())
                .fold(*validity.start(), i64::max);
            if now < start {
                now = start;
                self.condition.get_or_init(|| start..=*validity.end());
            }
        }
        // `openssl req -x509` marks its certificate as an authority's, which no chain may end in.
        if self.trust.named.iter().any(|named| named == own) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
            return match now {
                _ if now < *validity.start() => Err(CertificateError::NotValidYet.into()),
                _ if now > *validity.end() => Err(CertificateError::Expired.into()),
                _ => Ok(ServerCertVerified::assertion()),
            };
        }
        let now = UnixTime::since_unix_epoch(Duration::from_secs(now.max(0) as u64));
        let authorities = &self.trust.authorities;
        authorities.verify_server_cert(own, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust
            .authorities
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust
            .authorities
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.authorities.supported_verify_schemes()
    }
}

/// What is wrong with a server's certificate, and what to do about it.
pub fn explain(error: &CertificateError) -> String {
    use CertificateError::*;
    match error {
        Expired | ExpiredContext { .. } => "its certificate has expired; tell its operator".into(),
        NotValidYet | NotValidYetContext { .. } => {
            "its certificate is not valid yet; check this host's date".into()
        }
        NotValidForName | NotValidForNameContext { .. } => {
            "its certificate is for another name; use the name that it was issued for".into()
        }
        UnknownIssuer | BadSignature | Other(_) => format!(
            "its certificate is not from a trusted authority; if it is self-signed, name it as \
             trusted ({error})"
        ),
        other => format!("its certificate cannot be used ({other})"),
    }
}
