//! chrony's and ntpd's key files. Errors never quote a line, since it holds a secret.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::key::{Algorithm, Key, Keys};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum KeyFormat {
    Chrony,
    Ntpd,
}

/// With no format given, a file is taken only if it cannot be misread.
pub fn parse_keys(text: &str, format: Option<KeyFormat>) -> Result<Keys> {
    if let Some(format) = format {
        return parse_as(text, format);
    }
    match (
        parse_as(text, KeyFormat::Chrony),
        parse_as(text, KeyFormat::Ntpd),
    ) {
        (Ok(chrony), Ok(ntpd)) if chrony == ntpd => Ok(chrony),
        (Err(error), Err(_)) => Err(error),
        _ => bail!(
            "chrony and ntpd read this file differently; say which format it is in (keys.format, or --key-format)"
        ),
    }
}

fn parse_as(text: &str, format: KeyFormat) -> Result<Keys> {
    let mut keys = Keys::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        let line = match format {
            KeyFormat::Chrony if line.starts_with(['#', '!', ';', '%']) => "",
            KeyFormat::Chrony => line,
            KeyFormat::Ntpd => line.split('#').next().unwrap_or_default(),
        };
        let fields: Vec<_> = line.split_whitespace().collect();
        if fields.is_empty() {
            continue;
        }
        let key = parse_key(&fields, format).with_context(|| format!("line {number}"))?;
        if let Some(earlier) = keys.insert(key.id, key) {
            bail!(
                "line {number}: key {} is defined twice; remove one",
                earlier.id
            );
        }
    }
    Ok(keys)
}

fn parse_key(fields: &[&str], format: KeyFormat) -> Result<Key> {
    let (id, kind, secret) = match (fields, format) {
        (&[id, kind, secret], _) => (id, kind, secret),
        (&[id, secret], KeyFormat::Chrony) => (id, "MD5", secret),
        ([_, _, _, _], KeyFormat::Ntpd) => {
            bail!(
                "a list of addresses after a key is not supported; remove it and use access.allow"
            )
        }
        _ => bail!("expected `ID TYPE KEY`"),
    };
    let id = id
        .parse()
        .ok()
        .filter(|&id| id > 0)
        .context("the key id must be 1 to 4294967295")?;
    let (algorithm, aes_len) = match kind.to_ascii_uppercase().replace('-', "").as_str() {
        "M" | "MD5" => (Algorithm::Md5, None),
        "SHA1" => (Algorithm::Sha1, None),
        "SHA256" => (Algorithm::Sha256, None),
        "AES" | "AES128" | "AES128CMAC" => (Algorithm::AesCmac, Some(16)),
        "AES256" | "AES256CMAC" => (Algorithm::AesCmac, Some(32)),
        _ => bail!("the key type must be AES128, AES256, SHA256, SHA1 or MD5"),
    };
    let mut secret = parse_secret(secret, format)?;
    ensure!(!secret.is_empty(), "the key is empty");
    match (aes_len, format) {
        // ntpd pads or cuts a key to fit the cipher.
        (Some(length), KeyFormat::Ntpd) => secret.resize(length, 0),
        (Some(length), KeyFormat::Chrony) => {
            ensure!(
                secret.len() == length,
                "this type needs a key of {length} bytes, not {}",
                secret.len()
            );
        }
        (None, _) => {}
    }
    Ok(Key {
        id,
        algorithm,
        secret,
    })
}

fn parse_secret(field: &str, format: KeyFormat) -> Result<Vec<u8>> {
    let hex = |digits| {
        hex::decode(digits)
            .ok()
            .context("the key must be pairs of hex digits")
    };
    ensure!(field.is_ascii(), "the key must be ASCII text or hex");
    match (format, field.split_once(':')) {
        (KeyFormat::Chrony, Some(("HEX", digits))) => hex(digits),
        (KeyFormat::Chrony, Some(("ASCII", text))) => Ok(text.into()),
        (KeyFormat::Chrony, Some((prefix, _)))
            if ["HEX", "ASCII"].contains(&&*prefix.to_ascii_uppercase()) =>
        {
            bail!(
                "write the prefix HEX: or ASCII: in capitals; chrony would take this one as part of the key"
            )
        }
        (KeyFormat::Ntpd, _) if field.len() > 20 => {
            let mut secret =
                hex(field).context("in ntpd's format a key of over 20 characters is hex")?;
            secret.truncate(32);
            Ok(secret)
        }
        _ => Ok(field.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORTY: &str = "00112233445566778899aabbccddeeff00112233";

    #[test]
    fn bare_hex_differs_by_format_and_is_never_guessed() {
        let text = format!("# keys\n7\tsha1  {FORTY}\n");
        let secret = |format| parse_keys(&text, Some(format)).unwrap()[&7].secret.len();
        assert_eq!(
            (secret(KeyFormat::Chrony), secret(KeyFormat::Ntpd)),
            (40, 20)
        );
        assert!(
            parse_keys(&text, None)
                .unwrap_err()
                .to_string()
                .contains("keys.format")
        );
        assert_eq!(parse_keys("1 MD5 short", None).unwrap().len(), 1);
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
            let error = format!("{error:#}");
            assert!(
                error.starts_with("line 2: ") && !error.contains("5ec2e7"),
                "{error}"
            );
        }
    }

    #[test]
    fn aes_cmac_matches_rfc_4493() {
        let keys = parse_keys(
            "1 AES128CMAC 2b7e151628aed2a6abf7158809cf4f3c",
            Some(KeyFormat::Ntpd),
        );
        let mut digest = [0; 16];
        keys.unwrap()[&1].sign(&[], &mut digest);
        assert_eq!(hex::encode(digest), "bb1d6929e95937287fa37d129b756746");
    }
}
