//! What tockd itself reads of the X.509 certificates of the key exchange.

use std::ops::RangeInclusive;

use x509_cert::der::Decode;
use x509_cert::time::Time;
use x509_cert::{Certificate, Version};

/// The Unix times at which a certificate is valid, or `None` if it cannot be parsed.
pub fn validity(der: &[u8]) -> Option<RangeInclusive<i64>> {
    let certificate = Certificate::from_der(der).ok()?;
    let validity = certificate.tbs_certificate().validity();
    let unix = |time: Time| time.to_unix_duration().as_secs().try_into().ok();
    Some(unix(validity.not_before)?..=unix(validity.not_after)?)
}

/// Whether a certificate is too old a version to hold the names that TLS clients look for.
pub fn lacks_extensions(der: &[u8]) -> bool {
    Certificate::from_der(der).is_ok_and(|one| one.tbs_certificate().version() != Version::V3)
}
