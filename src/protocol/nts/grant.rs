//! The response of a successful key exchange, for both sides (RFC 8915 section 4).

use anyhow::{Context, Result, bail, ensure};

use super::records::{
    AEAD_ALGORITHM, COMPLIANT_GCM_SIV, ERROR, NEW_COOKIE, NEXT_PROTOCOL, NTP_PORT, NTP_SERVER,
    Record, WARNING, encode, id_list,
};
use super::{Aead, NTPV4};
use crate::protocol::ntp;

/// The longest cookie that we accept from a server. Usual ones have about 100 bytes, and a request
/// may need room for eight.
const MAX_COOKIE_LEN: usize = 256;

/// What a key exchange gives the client.
#[derive(Debug, Default, PartialEq)]
pub struct Grant {
    pub aead: Aead,
    /// Whether the server says that it exports the keys for AES-128-GCM-SIV as RFC 8915 does.
    pub confirms_export: bool,
    pub cookies: Vec<Vec<u8>>,
    /// The NTP server to use, if it is not the key exchange's host (RFC 8915 section 4.1.7).
    pub host: Option<String>,
    /// The NTP port to use. Without one it is 123 (RFC 8915 section 4.1.8).
    pub port: Option<u16>,
}

impl Grant {
    /// The server's whole response.
    pub fn encode(&self) -> Vec<u8> {
        let protocol = NTPV4.to_be_bytes();
        let algorithm = self.aead.id().to_be_bytes();
        let mut records = vec![
            Record::critical(NEXT_PROTOCOL, &protocol),
            Record::critical(AEAD_ALGORITHM, &algorithm),
        ];
        if self.confirms_export {
            records.push(Record::optional(COMPLIANT_GCM_SIV, &[]));
        }
        if let Some(host) = &self.host {
            records.push(Record::critical(NTP_SERVER, host.as_bytes()));
        }
        let port = self.port.unwrap_or(ntp::PORT);
        let port_bytes = port.to_be_bytes();
        if port != ntp::PORT {
            records.push(Record::critical(NTP_PORT, &port_bytes));
        }
        for cookie in &self.cookies {
            records.push(Record::optional(NEW_COOKIE, cookie));
        }
        encode(&records)
    }

    /// Reads the response to a request that offered these algorithms, or says why it is of no use.
    pub fn from_response(response: &[Record<'_>], offered: &[Aead]) -> Result<Self> {
        let mut grant = Self::default();
        for record in response {
            match (record.kind, record.body) {
                // No warning codes are defined, and RFC 8915 section 4.1.4 makes an unknown
                // warning an error.
                (ERROR | WARNING, code) => bail!(
                    "the server refused the request with code {}",
                    hex::encode(code)
                ),
                (NEW_COOKIE, cookie) if cookie.len() <= MAX_COOKIE_LEN => {
                    grant.cookies.push(cookie.to_vec());
                }
                (NTP_SERVER, name) if name.iter().all(u8::is_ascii_graphic) => {
                    grant.host = Some(String::from_utf8_lossy(name).into_owned());
                }
                (NTP_PORT, &[high, low]) => grant.port = Some(u16::from_be_bytes([high, low])),
                (COMPLIANT_GCM_SIV, []) => grant.confirms_export = true,
                (NEXT_PROTOCOL | AEAD_ALGORITHM, _) => {}
                (kind, _) => ensure!(
                    !record.is_critical,
                    "the server sent an unusable critical record of type {kind}"
                ),
            }
        }
        let protocols = id_list(response, NEXT_PROTOCOL).unwrap_or_default();
        ensure!(
            protocols.contains(&NTPV4),
            "the server does not offer NTPv4"
        );
        let algorithms = id_list(response, AEAD_ALGORITHM).unwrap_or_default();
        grant.aead = *offered
            .iter()
            .find(|aead| algorithms.contains(&aead.id()))
            .context("the server has none of the AEAD algorithms that were offered")?;
        ensure!(!grant.cookies.is_empty(), "the server sent no cookies");
        Ok(grant)
    }

    /// Whether the server may be chrony 4.4 to 4.6, whose keys for this algorithm differ from ours.
    pub fn has_doubtful_keys(&self) -> bool {
        self.aead == Aead::Aes128GcmSiv && !self.confirms_export
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::nts::records::parse;

    #[test]
    fn a_grant_is_whole_only_with_its_end_record_and_an_offered_algorithm() {
        let grant = Grant {
            aead: Aead::Aes128GcmSiv,
            confirms_export: true,
            cookies: vec![vec![1; 68]; 8],
            host: Some("a.example".into()),
            port: Some(1123),
        };
        let response = grant.encode();
        for cut in 0..response.len() {
            assert!(parse(&response[..cut]).is_none(), "{cut} bytes");
        }
        let records = parse(&response).unwrap();
        assert_eq!(Grant::from_response(&records, &Aead::ALL).unwrap(), grant);
        assert!(Grant::from_response(&records, &[Aead::AesSivCmac256]).is_err());
    }
}
