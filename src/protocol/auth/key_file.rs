//! Parses the key files of chrony and ntpd, which have a line `ID TYPE KEY` for each key.
//!
//! No error quotes any part of a line, or passes on a cause that might, since lines hold secrets.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::key::{Algorithm, Key, Keys};

/// ntpd reads a key of up to this many characters as text, and a longer one as hex.
const NTPD_MAX_TEXT_LEN: usize = 20;
/// ntpd ignores the bytes of a key beyond this many.
const NTPD_MAX_SECRET_LEN: usize = 32;
/// Types that the other daemons have. Such a key must not keep the rest of its file from use.
#[rustfmt::skip]
const UNSUPPORTED_TYPES: [&str; 18] = [
    "AES192", "AES192CMAC", "MD2", "MD4", "MDC2", "RIPEMD160", "RMD160", "SHA", "SHA224", "SHA384",
    "SHA512", "SHA3224", "SHA3256", "SHA3384", "SHA3512", "SHAKE128", "TIGER", "WHIRLPOOL",
];

// The variants have no doc comments, since clap would show them in `--help`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum KeyFormat {
    Chrony,
    Ntpd,
}

/// Parses a key file. Forty hex digits are a 40-byte key to chrony but a 20-byte key to ntpd, so
/// without a `format` the file is accepted only if both would read the same keys from it.
pub fn parse_keys(text: &str, format: Option<KeyFormat>) -> Result<Keys> {
    if let Some(format) = format {
        return parse_as(text, format);
    }
    let as_chrony = parse_as(text, KeyFormat::Chrony);
    let as_ntpd = parse_as(text, KeyFormat::Ntpd);
    match (as_chrony, as_ntpd) {
        (Ok(chrony_keys), Ok(ntpd_keys)) if chrony_keys == ntpd_keys => Ok(chrony_keys),
        (Err(error), Err(_)) => Err(error),
        _ => bail!(
            "chrony and ntpd read this file differently; say which format it is in \
             (keys.format, or --key-format)"
        ),
    }
}

fn parse_as(text: &str, format: KeyFormat) -> Result<Keys> {
    let mut keys = Keys::new();
    for (line, number) in text.lines().zip(1..) {
        let line = without_comment(line.trim(), format);
        let fields: Vec<_> = line.split_whitespace().collect();
        if fields.is_empty() || has_unsupported_type(line) {
            continue;
        }
        let key = parse_key(&fields, format).with_context(|| format!("line {number}"))?;
        let id = key.id;
        if keys.insert(id, key).is_some() {
            bail!("line {number}: key {id} is defined twice; remove one");
        }
    }
    Ok(keys)
}

/// The numbers of the lines whose keys are left out, because tockd lacks their type.
pub fn unsupported_lines(text: &str) -> Vec<usize> {
    let lines = text.lines().zip(1..);
    let unsupported = lines.filter(|(line, _)| has_unsupported_type(line));
    unsupported.map(|(_, number)| number).collect()
}

fn has_unsupported_type(line: &str) -> bool {
    let [id, key_type, _, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return false;
    };
    let key_type = key_type.to_ascii_uppercase().replace('-', "");
    id.parse::<u32>().is_ok() && UNSUPPORTED_TYPES.contains(&key_type.as_str())
}

/// chrony's comments take whole lines, whereas ntpd's can start anywhere.
fn without_comment(line: &str, format: KeyFormat) -> &str {
    match format {
        KeyFormat::Chrony if line.starts_with(['#', '!', ';', '%']) => "",
        KeyFormat::Chrony => line,
        KeyFormat::Ntpd => line.split('#').next().unwrap_or_default(),
    }
}

fn parse_key(fields: &[&str], format: KeyFormat) -> Result<Key> {
    match (fields, format) {
        (&[id, key_type, secret], _) => key_from_fields(id, key_type, secret, format),
        (&[id, secret], KeyFormat::Chrony) => key_from_fields(id, "MD5", secret, format),
        ([_, _, _, _], KeyFormat::Ntpd) => bail!(
            "a list of addresses after a key is not supported; remove it and use access.allow"
        ),
        _ => bail!("expected `ID TYPE KEY`"),
    }
}

fn key_from_fields(id: &str, key_type: &str, secret: &str, format: KeyFormat) -> Result<Key> {
    let Ok(id @ 1..) = id.parse::<u32>() else {
        bail!("the key id must be 1 to 4294967295");
    };
    let key_type = KeyType::parse(key_type)?;
    let mut secret = parse_secret(secret, format)?;
    ensure!(!secret.is_empty(), "the key is empty");
    if let Some(length) = key_type.secret_len {
        match format {
            // ntpd pads or cuts a key to fit the cipher.
            KeyFormat::Ntpd => secret.resize(length, 0),
            KeyFormat::Chrony => ensure!(
                secret.len() == length,
                "this type needs a key of {length} bytes, not {}",
                secret.len()
            ),
        }
    }
    Ok(Key {
        id,
        algorithm: key_type.algorithm,
        secret,
    })
}

/// What the `TYPE` field of a line says.
struct KeyType {
    algorithm: Algorithm,
    /// The length in bytes that a cipher needs its key to have. A hash takes any.
    secret_len: Option<usize>,
}

impl KeyType {
    /// Accepts the spellings of chrony, ntpd and NTPsec alike.
    fn parse(name: &str) -> Result<Self> {
        match name.to_ascii_uppercase().replace('-', "").as_str() {
            "M" | "MD5" => Ok(Self::hash(Algorithm::Md5)),
            "SHA1" => Ok(Self::hash(Algorithm::Sha1)),
            "SHA256" => Ok(Self::hash(Algorithm::Sha256)),
            "AES" | "AES128" | "AES128CMAC" => Ok(Self::aes(128)),
            "AES256" | "AES256CMAC" => Ok(Self::aes(256)),
            _ => bail!("the key type must be AES128, AES256, SHA256, SHA1 or MD5"),
        }
    }

    fn hash(algorithm: Algorithm) -> Self {
        Self {
            algorithm,
            secret_len: None,
        }
    }

    fn aes(key_bits: usize) -> Self {
        Self {
            algorithm: Algorithm::AesCmac,
            secret_len: Some(key_bits / 8),
        }
    }
}

fn parse_secret(field: &str, format: KeyFormat) -> Result<Vec<u8>> {
    ensure!(field.is_ascii(), "the key must be ASCII text or hex");
    match format {
        KeyFormat::Chrony => parse_chrony_secret(field),
        KeyFormat::Ntpd => parse_ntpd_secret(field),
    }
}

fn parse_chrony_secret(field: &str) -> Result<Vec<u8>> {
    match field.split_once(':') {
        Some(("HEX", digits)) => decode_hex(digits),
        Some(("ASCII", text)) => Ok(text.into()),
        Some((prefix, _)) if matches!(prefix.to_ascii_uppercase().as_str(), "HEX" | "ASCII") => {
            bail!(
                "write the prefix HEX: or ASCII: in capitals; chrony would take this one as part \
                 of the key"
            )
        }
        _ => Ok(field.into()),
    }
}

fn parse_ntpd_secret(field: &str) -> Result<Vec<u8>> {
    if field.len() <= NTPD_MAX_TEXT_LEN {
        return Ok(field.into());
    }
    let mut secret =
        decode_hex(field).context("in ntpd's format a key of over 20 characters is hex")?;
    secret.truncate(NTPD_MAX_SECRET_LEN);
    Ok(secret)
}

fn decode_hex(digits: &str) -> Result<Vec<u8>> {
    // The decoder's own error is dropped, since it quotes a character of the secret.
    hex::decode(digits)
        .ok()
        .context("the key must be pairs of hex digits")
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORTY_HEX_DIGITS: &str = "00112233445566778899aabbccddeeff00112233";

    #[test]
    fn bare_hex_differs_by_format_and_is_never_guessed() {
        let text = format!("# keys\n7\tsha1  {FORTY_HEX_DIGITS}\n");
        let secret_len = |format| parse_keys(&text, Some(format)).unwrap()[&7].secret.len();
        assert_eq!(secret_len(KeyFormat::Chrony), 40);
        assert_eq!(secret_len(KeyFormat::Ntpd), 20);

        let error = parse_keys(&text, None).unwrap_err();
        assert!(error.to_string().contains("keys.format"));
        assert_eq!(parse_keys("1 MD5 short", None).unwrap().len(), 1);
    }

    #[test]
    fn a_key_of_a_type_that_is_lacking_is_left_out_alone() {
        let text = "1 SHA384 a\n2 MD5 b\n3 aes-192 c";
        assert_eq!(
            parse_keys(text, None)
                .unwrap()
                .into_keys()
                .collect::<Vec<_>>(),
            [2]
        );
        assert_eq!(unsupported_lines(text), [1, 3]);
    }

    #[test]
    fn errors_name_the_line_and_keep_the_secret() {
        for line in [
            "1 AES128 HEX:5ec2e7",
            "1 5ec2e7 MD5",
            "5ec2e7 MD5 x",
            "1 MD5 hex:5ec2e7",
            "1 MD5 HEX:5ec2e7z",
        ] {
            let error = parse_keys(&format!("\n{line}"), Some(KeyFormat::Chrony)).unwrap_err();
            let message = format!("{error:#}");
            assert!(message.starts_with("line 2: "), "{message}");
            assert!(!message.contains("5ec2e7"), "{message}");
        }
    }

    #[test]
    fn aes_cmac_matches_rfc_4493() {
        let line = "1 AES128CMAC 2b7e151628aed2a6abf7158809cf4f3c";
        let keys = parse_keys(line, Some(KeyFormat::Ntpd)).unwrap();
        let mut digest = [0; 16];
        keys[&1].sign(&[], &mut digest);
        assert_eq!(hex::encode(digest), "bb1d6929e95937287fa37d129b756746");
    }
}
