//! The IERS `leap-seconds.list`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use sha1::{Digest, Sha1};

use super::calendar::month_end;
use super::timescale::Leap;

/// Seconds from 1900, where NTP counts from, to 1970.
pub const NTP_TO_UNIX: i64 = 2_208_988_800;

#[derive(Clone, Debug, PartialEq)]
pub struct LeapTable {
    /// Unix time after which the lack of an entry proves nothing.
    pub expires: i64,
    /// Unix time, and TAI minus UTC from then on.
    pub entries: Vec<(i64, i32)>,
}

impl LeapTable {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut expires, mut stated_hash, mut entries) = (None, None, Vec::new());
        let mut hash = Sha1::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            let mut read = || -> Result<()> {
                if let Some(value) = line.strip_prefix("#$") {
                    hash.update(value.trim());
                } else if let Some(value) = line.strip_prefix("#@") {
                    hash.update(value.trim());
                    expires = Some(unix_time(value.trim())?);
                } else if let Some(words) = hash_words(line) {
                    stated_hash = Some((words, number));
                } else if let Some(data) = line.split('#').next().filter(|data| !data.is_empty()) {
                    let [time, offset] = data.split_whitespace().collect::<Vec<_>>()[..] else {
                        bail!("expected a time and TAI-UTC, such as `3692217600 37`");
                    };
                    hash.update(time);
                    hash.update(offset);
                    let offset = offset
                        .parse::<i16>()
                        .context("TAI-UTC is not a whole number")?;
                    push_entry(&mut entries, unix_time(time)?, offset.into())?;
                }
                Ok(())
            };
            read().with_context(|| format!("line {number}"))?;
        }
        const MEND: &str = "fetch a fresh copy, such as tzdata's";
        let missing = |what| {
            anyhow!(
                "line {}: the file ends without {what}; {MEND}",
                text.lines().count()
            )
        };
        let expires = expires.ok_or_else(|| missing("its `#@` expiry"))?;
        let (stated, number) = stated_hash.ok_or_else(|| missing("its `#h` hash"))?;
        ensure!(
            stated
                .iter()
                .flat_map(|word| word.to_be_bytes())
                .eq(hash.finalize()),
            "line {number}: the hash does not match, so the file is damaged; {MEND}"
        );
        Ok(Self { expires, entries })
    }

    /// The first leap second whose midnight is after `unix`.
    pub fn next_leap(&self, unix: i64) -> Option<Leap> {
        let mut steps = self.entries.iter().zip(self.entries.iter().skip(1));
        steps
            .find(|(_, next)| next.0 > unix)
            .map(|(before, next)| Leap {
                midnight: next.0,
                sign: (i64::from(next.1) - i64::from(before.1)).signum(),
            })
    }

    pub fn tai_offset(&self, unix: i64) -> Option<i32> {
        self.entries
            .iter()
            .rev()
            .find(|entry| entry.0 <= unix)
            .map(|entry| entry.1)
    }
}

fn unix_time(field: &str) -> Result<i64> {
    let seconds = field
        .parse::<i64>()
        .ok()
        .filter(|seconds| (0..9_000_000_000).contains(seconds));
    Ok(seconds.context("the time is not a whole number of seconds since 1900")? - NTP_TO_UNIX)
}

/// Read as numbers, because some editions drop a word's leading zeros.
fn hash_words(line: &str) -> Option<[u32; 5]> {
    let words = line
        .strip_prefix("#h")
        .or_else(|| line.strip_prefix("#H"))?
        .split_whitespace();
    let words: Option<Vec<u32>> = words
        .map(|word| u32::from_str_radix(word, 16).ok())
        .collect();
    words?.try_into().ok()
}

fn push_entry(entries: &mut Vec<(i64, i32)>, time: i64, offset: i32) -> Result<()> {
    if let Some(&(last_time, last_offset)) = entries.last() {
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
    entries.push((time, offset));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    // The hash is `printf 39608352003991593600364469760036369221760037 | sha1sum`.
    const FILE: &str = "# comment\n#$\t3960835200\n#@\t3991593600\n\
        3644697600\t36\t# 1 Jul 2015\n3692217600 37\n#h\tae85f6f9 da6aaf74 c8eb0544 5e2ec81d ef95e0a4\n";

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
