//! Parses the IERS `leap-seconds.list`, which tzdata ships.
//!
//! A data line gives a time in seconds since 1900, and TAI-UTC from then on. Three comment lines
//! have a meaning: `#$` gives the time of the last update, `#@` the expiry, and `#h` a SHA-1 hash
//! of the digits of all those values in file order. The hash detects damage, not forgery.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use sha1::{Digest, Sha1};

use super::calendar::month_end;
use super::timescale::Leap;

/// The seconds from NTP's epoch, 1900, to the Unix epoch, 1970 (RFC 5905 section 6).
pub const NTP_TO_UNIX: i64 = 2_208_988_800;
/// The accepted times, in seconds since 1900. They end in 2185, within the range of a `Stamp`.
const NTP_SECONDS: Range<i64> = 0..9_000_000_000;
const REMEDY: &str = "fetch a fresh copy, such as tzdata's";

#[derive(Clone, Debug, PartialEq)]
pub struct LeapTable {
    /// The Unix time after which the lack of an entry no longer rules out a leap second.
    pub expires: i64,
    /// Pairs of a Unix time and TAI-UTC from then on, in order of time. The first pair is a
    /// starting value and not a leap second.
    pub entries: Vec<(i64, i32)>,
}

impl LeapTable {
    /// Parses a whole file and verifies its hash. Every error names a line.
    pub fn parse(text: &str) -> Result<Self> {
        let mut parser = Parser::default();
        for line in text.lines() {
            parser.line_number += 1;
            parser
                .read_line(line.trim())
                .with_context(|| format!("line {}", parser.line_number))?;
        }
        parser.finish()
    }

    /// The first leap second whose midnight is after `unix`.
    pub fn next_leap(&self, unix: i64) -> Option<Leap> {
        let later_entries = self.entries.iter().skip(1);
        for (&(_, old_offset), &(midnight, new_offset)) in self.entries.iter().zip(later_entries) {
            if midnight > unix {
                let sign = (i64::from(new_offset) - i64::from(old_offset)).signum();
                return Some(Leap { midnight, sign });
            }
        }
        None
    }

    /// TAI-UTC in seconds at `unix`, or `None` before the first entry.
    pub fn tai_offset(&self, unix: i64) -> Option<i32> {
        let (_, offset) = self.entries.iter().rfind(|(since, _)| *since <= unix)?;
        Some(*offset)
    }
}

/// The hash that a `#h` line states.
struct StatedHash {
    words: [u32; 5],
    line_number: usize,
}

#[derive(Default)]
struct Parser {
    line_number: usize,
    expires: Option<i64>,
    entries: Vec<(i64, i32)>,
    hash: Sha1,
    stated_hash: Option<StatedHash>,
}

impl Parser {
    fn read_line(&mut self, line: &str) -> Result<()> {
        if let Some(updated) = line.strip_prefix("#$") {
            self.hash.update(updated.trim());
        } else if let Some(expires) = line.strip_prefix("#@") {
            self.hash.update(expires.trim());
            self.expires = Some(unix_time(expires.trim())?);
        } else if let Some(words) = hash_words(line) {
            self.stated_hash = Some(StatedHash {
                words,
                line_number: self.line_number,
            });
        } else {
            let before_comment = line.split('#').next().unwrap_or_default();
            if !before_comment.is_empty() {
                self.read_entry(before_comment)?;
            }
        }
        Ok(())
    }

    fn read_entry(&mut self, data: &str) -> Result<()> {
        let [time, offset] = data.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("expected a time and TAI-UTC, such as `3692217600 37`");
        };
        self.hash.update(time);
        self.hash.update(offset);
        let offset: i16 = offset.parse().context("TAI-UTC is not a whole number")?;
        let offset = i32::from(offset);
        let time = unix_time(time)?;
        if let Some(&(last_time, last_offset)) = self.entries.last() {
            ensure!(time > last_time, "the entries are out of order");
            ensure!(
                (offset - last_offset).abs() == 1,
                "TAI-UTC must change by one second"
            );
            ensure!(
                month_end(time - 1) == time,
                "a leap second must end a month"
            );
        }
        self.entries.push((time, offset));
        Ok(())
    }

    fn finish(self) -> Result<LeapTable> {
        let last_line = self.line_number;
        let missing = |what| anyhow!("line {last_line}: the file ends without {what}; {REMEDY}");
        let expires = self.expires.ok_or_else(|| missing("its `#@` expiry"))?;
        let stated = self.stated_hash.ok_or_else(|| missing("its `#h` hash"))?;
        let stated_bytes = stated.words.into_iter().flat_map(u32::to_be_bytes);
        ensure!(
            stated_bytes.eq(self.hash.finalize()),
            "line {}: the hash does not match, so the file is damaged; {REMEDY}",
            stated.line_number
        );
        Ok(LeapTable {
            expires,
            entries: self.entries,
        })
    }
}

/// Converts a field of seconds since 1900 to Unix time.
fn unix_time(field: &str) -> Result<i64> {
    match field.parse() {
        Ok(seconds) if NTP_SECONDS.contains(&seconds) => Ok(seconds - NTP_TO_UNIX),
        _ => bail!("the time is not a whole number of seconds since 1900"),
    }
}

/// The five words of a `#h` line. They are compared as numbers, because some editions of the file
/// drop a word's leading zeros.
fn hash_words(line: &str) -> Option<[u32; 5]> {
    let text = line
        .strip_prefix("#h")
        .or_else(|| line.strip_prefix("#H"))?;
    let mut words = Vec::new();
    for word in text.split_whitespace() {
        words.push(u32::from_str_radix(word, 16).ok()?);
    }
    words.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    // The hash is `printf 39608352003991593600364469760036369221760037 | sha1sum`.
    const FILE: &str = "# comment\n#$\t3960835200\n#@\t3991593600\n\
        3644697600\t36\t# 1 Jul 2015\n3692217600 37\n\
        #h\tae85f6f9 da6aaf74 c8eb0544 5e2ec81d ef95e0a4\n";

    #[test]
    fn reads_entries_and_expiry() {
        let table = LeapTable::parse(FILE).unwrap();
        assert_eq!(table.expires, 1_782_604_800);
        let leap = Leap {
            midnight: 1_483_228_800,
            sign: 1,
        };
        assert_eq!(table.next_leap(0), Some(leap));
        assert_eq!(table.next_leap(leap.midnight), None);
        assert_eq!(table.tai_offset(leap.midnight - 1), Some(36));
        assert_eq!(LeapTable::parse(&FILE.to_uppercase()).unwrap(), table);
    }

    #[test]
    fn damage_is_named_with_its_line() {
        let error = |text: String| format!("{:#}", LeapTable::parse(&text).unwrap_err());
        assert!(error(FILE.replace(" 37", " 35")).starts_with("line 6: the hash"));
        assert!(error(FILE.replace(" 37", " x")).starts_with("line 5: TAI-UTC"));
        assert!(error(FILE.replace("#h", "# ")).contains("without its `#h` hash"));
    }
}
