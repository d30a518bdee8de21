//! Decodes text files however an editor saved them, and formats text for terminals and logs.

use anyhow::{Result, bail};

/// The largest configuration, key, leap or certificate file that is read.
pub const MAX_FILE_BYTES: usize = 1 << 20;

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    // Without a byte-order mark, UTF-16 shows itself by the zero byte in its first ASCII character.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("line 1: the file is UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => decode_utf8(bytes)?,
    };
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf8(bytes: &[u8]) -> Result<String> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let valid = bytes.iter().take(error.valid_up_to());
            let line = valid.filter(|&&byte| byte == b'\n').count() + 1;
            bail!("line {line}: the text is not UTF-8; save the file as UTF-8")
        }
    }
}

fn decode_utf16(bytes: &[u8], to_code_unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(to_code_unit)).collect() {
        Ok(text) if rest.is_empty() => Ok(text),
        _ => bail!("line 1: the file is damaged UTF-16; save it as UTF-8"),
    }
}

/// Escapes whatever could move a terminal's cursor, forge a log line or reorder text.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || is_bidirectional_control(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Whether `c` is one of Unicode's embeddings, overrides or isolates, which reorder text.
fn is_bidirectional_control(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Formats a duration in the unit that suits its size.
pub fn duration(seconds: f64) -> String {
    // Each limit is where rounding would show 1000 of the smaller unit.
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
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u{1b}[2J\\nb");
    }
}
