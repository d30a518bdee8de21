//! Text as people save it, and text from strangers made safe to show.

use anyhow::{Result, bail};

/// The largest configuration, key, leap or certificate file that is read.
pub const MAX_FILE_BYTES: usize = 1 << 20;

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("line 1: the file is UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                let good = bytes.iter().take(error.valid_up_to());
                let line = good.filter(|&&byte| byte == b'\n').count() + 1;
                bail!("line {line}: the text is not UTF-8; save the file as UTF-8")
            }
        },
    };
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if rest.is_empty() => Ok(text),
        _ => bail!("line 1: the file is damaged UTF-16; save it as UTF-8"),
    }
}

/// Escapes whatever could move a terminal's cursor, forge a log line or reorder text.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// A duration in the unit that suits its size.
pub fn duration(seconds: f64) -> String {
    match seconds.abs() {
        size if size < 0.9995e-6 => format!("{:.0} ns", seconds * 1e9),
        size if size < 0.99995e-3 => format!("{:.1} us", seconds * 1e6),
        size if size < 0.999995 => format!("{:.2} ms", seconds * 1e3),
        _ => format!("{seconds:.3} s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_alike() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for bytes in [
            "\u{feff}a é\r\nb\r\n".into(),
            "a é\rb\r".into(),
            wide("\u{feff}a é\r\nb\r\n", u16::to_le_bytes),
            wide("\u{feff}a é\nb\n", u16::to_be_bytes),
            wide("a é\nb\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a é\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let error = decode(b"one\ncaf\xe9\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2:"));
    }

    #[test]
    fn escapes_stay_text() {
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u{1b}[2J\\nb");
    }
}
