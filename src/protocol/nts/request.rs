//! The request of a key exchange: what our client sends, and what our server makes of a client's or
//! of a pool's (RFC 8915 section 4, draft-ietf-ntp-nts-keyexchange-pool).

use super::pool::PoolTokens;
use super::records::{
    AEAD_ALGORITHM, AUTHENTICATION_TOKEN, COMPLIANT_GCM_SIV, ERROR, FIXED_KEY, KEEP_ALIVE,
    NEW_COOKIE, NEXT_PROTOCOL, Record, SERVER_DENY, SUPPORTED_ALGORITHMS, SUPPORTED_PROTOCOLS,
    WARNING, encode, has, id_list, only_body, parse,
};
use super::{Aead, NTPV4, SessionKeys};

/// The one algorithm that pools are offered. They do not pass `COMPLIANT_GCM_SIV` on, so with the
/// other some versions of chrony would get keys that they cannot use.
const POOL_AEAD: Aead = Aead::AesSivCmac256;

/// The body of an Error record (RFC 8915 section 4.1.3).
enum ErrorCode {
    UnrecognisedCriticalRecord = 0,
    BadRequest = 1,
}

/// A request for NTPv4 with any of `algorithms`, of which the first is preferred.
pub fn offering(algorithms: &[Aead]) -> Vec<u8> {
    let protocols = NTPV4.to_be_bytes();
    let ids: Vec<u8> = algorithms
        .iter()
        .flat_map(|aead| aead.id().to_be_bytes())
        .collect();
    let mut records = vec![
        Record::critical(NEXT_PROTOCOL, &protocols),
        Record::critical(AEAD_ALGORITHM, &ids),
    ];
    if algorithms.contains(&Aead::Aes128GcmSiv) {
        records.push(Record::optional(COMPLIANT_GCM_SIV, &[]));
    }
    encode(&records)
}

/// What a server is to do with a request.
#[derive(PartialEq)]
pub enum Decision {
    /// Send this response, which turns the request down.
    Refuse(Vec<u8>),
    /// Grant cookies that hold the keys of the TLS session.
    Grant { aead: Aead, confirms_export: bool },
    /// Send a pool this list of what is supported.
    Describe(Vec<u8>),
    /// Grant a pool cookies that hold the keys that it has agreed with its client.
    GrantKeys(SessionKeys),
}

impl Decision {
    /// `request` is all that the client sent.
    pub fn on(request: &[u8], tokens: &PoolTokens) -> Self {
        let decision = parse(request).and_then(|records| Self::on_records(&records, tokens));
        decision.unwrap_or_else(|| Self::error(ErrorCode::BadRequest))
    }

    pub fn is_for_pool(&self) -> bool {
        matches!(self, Self::Describe(_) | Self::GrantKeys(_))
    }

    fn error(code: ErrorCode) -> Self {
        let code = (code as u16).to_be_bytes();
        Self::Refuse(encode(&[Record::critical(ERROR, &code)]))
    }

    /// Returns `None` for a bad request.
    fn on_records(request: &[Record<'_>], tokens: &PoolTokens) -> Option<Self> {
        if request.iter().any(is_unknown_and_critical) {
            return Some(Self::error(ErrorCode::UnrecognisedCriticalRecord));
        }
        let has_any = |kinds: &[u16]| kinds.iter().any(|&kind| has(request, kind));
        let is_overfull =
            |record: &Record<'_>| record.kind == COMPLIANT_GCM_SIV && !record.body.is_empty();
        if has_any(&[ERROR, WARNING, NEW_COOKIE]) || request.iter().any(is_overfull) {
            return None;
        }
        let asks_for_support = has_any(&[SUPPORTED_PROTOCOLS, SUPPORTED_ALGORITHMS]);
        let has_keys = has(request, FIXED_KEY);
        if asks_for_support || has_keys {
            only_body(request, AUTHENTICATION_TOKEN).filter(|token| tokens.contain(token))?;
        }
        if asks_for_support {
            let is_mixed = has_any(&[NEXT_PROTOCOL, AEAD_ALGORITHM, FIXED_KEY]);
            return (!is_mixed).then(|| Self::Describe(supported(request)));
        }

        // Having nothing in common is not an error: the response has an empty list in place of a
        // choice (RFC 8915 sections 4.1.2 and 4.1.5).
        let protocols = id_list(request, NEXT_PROTOCOL)?;
        if !protocols.contains(&NTPV4) {
            let no_protocol = Record::critical(NEXT_PROTOCOL, &[]);
            return Some(Self::Refuse(encode(&[no_protocol])));
        }
        let algorithms = id_list(request, AEAD_ALGORITHM)?;
        if has_keys {
            return Self::on_fixed_keys(request, &protocols, &algorithms);
        }
        let is_compliant = has(request, COMPLIANT_GCM_SIV);
        Some(match choose_aead(&algorithms, is_compliant) {
            Some(aead) => Self::Grant {
                aead,
                confirms_export: is_compliant && aead == Aead::Aes128GcmSiv,
            },
            None => Self::no_common_algorithm(),
        })
    }

    fn on_fixed_keys(
        request: &[Record<'_>],
        protocols: &[u16],
        algorithms: &[u16],
    ) -> Option<Self> {
        let (&[_], &[algorithm]) = (protocols, algorithms) else {
            return None;
        };
        if algorithm != POOL_AEAD.id() {
            return Some(Self::no_common_algorithm());
        }
        let keys = SessionKeys::from_bytes(only_body(request, FIXED_KEY)?)?;
        (keys.aead() == POOL_AEAD).then_some(Self::GrantKeys(keys))
    }

    fn no_common_algorithm() -> Self {
        Self::Refuse(encode(&[
            Record::critical(NEXT_PROTOCOL, &NTPV4.to_be_bytes()),
            Record::critical(AEAD_ALGORITHM, &[]),
        ]))
    }
}

fn is_unknown_and_critical(record: &Record<'_>) -> bool {
    let is_known = matches!(
        record.kind,
        0..=KEEP_ALIVE
            | SUPPORTED_PROTOCOLS
            | SUPPORTED_ALGORITHMS
            | FIXED_KEY
            | SERVER_DENY
            | AUTHENTICATION_TOKEN
            | COMPLIANT_GCM_SIV
    );
    record.is_critical && !is_known
}

/// The client's first choice among ours. A client that has not asked for the right export of
/// AES-128-GCM-SIV's keys may be one that gets it wrong, so it gets AES-SIV if it can take that.
fn choose_aead(offered: &[u16], is_compliant: bool) -> Option<Aead> {
    if !is_compliant && offered.contains(&Aead::AesSivCmac256.id()) {
        return Some(Aead::AesSivCmac256);
    }
    offered.iter().copied().find_map(Aead::from_id)
}

/// The lists that a pool has asked for.
fn supported(request: &[Record<'_>]) -> Vec<u8> {
    let protocols = NTPV4.to_be_bytes();
    let algorithms = [POOL_AEAD.id(), POOL_AEAD.key_len() as u16].map(u16::to_be_bytes);
    let mut lists = vec![
        Record::critical(SUPPORTED_PROTOCOLS, &protocols),
        Record::critical(SUPPORTED_ALGORITHMS, algorithms.as_flattened()),
    ];
    lists.retain(|list| has(request, list.kind));
    encode(&lists)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NTPV4_RECORD: &str = "8001 0002 0000";
    const TOKEN_RECORD: &str = "000e 0002 6162";
    const BAD_REQUEST: &str = "8002 0002 0001";

    fn message(records: &str) -> Vec<u8> {
        hex::decode(format!("{records} 8000 0000").replace(' ', "")).unwrap()
    }

    fn decide(records: &str) -> Decision {
        Decision::on(&message(records), &PoolTokens::parse("ab").unwrap())
    }

    #[test]
    fn refusals_carry_the_right_code() {
        for (request, response) in [
            ("8001 0002 8001", "8001 0000"),
            ("8123 0000", "8002 0002 0000"),
            ("800b 0000", "8002 0002 0000"),
            (NTPV4_RECORD, BAD_REQUEST),
            ("8001 0002 0000 8004 0002 001e 0400 0001 00", BAD_REQUEST),
            ("8001 0002 0000 8004 0002 0001", "8001 0002 0000 8004 0000"),
        ] {
            assert!(
                decide(request) == Decision::Refuse(message(response)),
                "{request}"
            );
        }
    }

    #[test]
    fn gcm_siv_goes_only_to_clients_that_export_its_keys_rightly() {
        for (client, offer, id, confirms_export) in [
            ("chrony 4.3", "8004 0002 000f", 15, false),
            ("chrony 4.4 to 4.6", "8004 0004 001e 000f", 15, false),
            ("chrony 4.6.1", "8004 0004 001e 000f 0400 0000", 30, true),
            (
                "one that prefers 15",
                "8004 0004 000f 001e 0400 0000",
                15,
                false,
            ),
            ("one that has only 30", "8004 0002 001e", 30, false),
        ] {
            let aead = Aead::from_id(id).unwrap();
            let expected = Decision::Grant {
                aead,
                confirms_export,
            };
            assert!(
                decide(&format!("{NTPV4_RECORD} {offer}")) == expected,
                "{client}"
            );
        }
    }

    #[test]
    fn pools_are_answered_only_with_a_token() {
        let keys: Vec<u8> = (0..64).collect();
        let fixed = |keys: &[u8], algorithms: &str| {
            let keys = format!("800c {:04x} {}", keys.len(), hex::encode(keys));
            format!("{keys} {NTPV4_RECORD} {algorithms} 0008 0000")
        };
        let good = fixed(&keys, "8004 0002 000f");
        let granted = Decision::GrantKeys(SessionKeys::example(POOL_AEAD));
        assert!(decide(&format!("{TOKEN_RECORD} {good}")) == granted);
        let lists = Decision::Describe(message("8009 0002 0000 800a 0004 000f 0020"));
        assert!(decide(&format!("{TOKEN_RECORD} 8009 0000 800a 0000")) == lists);

        let refused = Decision::Refuse(message(BAD_REQUEST));
        for request in [
            good.clone(),
            "8009 0000".into(),
            format!("000e 0002 6163 {good}"),
            format!("000e 0000 {TOKEN_RECORD} {good}"),
            format!("{TOKEN_RECORD} 8009 0000 {good}"),
            format!("{TOKEN_RECORD} {}", fixed(&keys[..32], "8004 0002 000f")),
            format!("{TOKEN_RECORD} {}", fixed(&keys[..63], "8004 0002 000f")),
            format!("{TOKEN_RECORD} {}", fixed(&keys, "8004 0004 000f 001e")),
        ] {
            assert!(decide(&request) == refused, "{request}");
        }
        let request = message(&format!("{TOKEN_RECORD} {good}"));
        assert!(Decision::on(&request, &PoolTokens::default()) == refused);
    }
}
