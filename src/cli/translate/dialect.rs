//! Tells chrony's configuration from ntpd's. The choice matters, because with no access rules
//! chrony serves nobody and ntpd serves everybody.

use std::fmt;
use std::path::Path;

use super::input::Line;
use super::{chrony, ntpd};

// The variants have no doc comments, since clap would show them in `--help`.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Dialect {
    Chrony,
    Ntpd,
}

pub struct Guess {
    pub dialect: Dialect,
    pub is_sure: bool,
    reason: String,
}

impl Guess {
    pub fn stated(dialect: Dialect) -> Self {
        Self::sure(dialect, "--dialect".into())
    }

    fn sure(dialect: Dialect, reason: String) -> Self {
        Self {
            dialect,
            is_sure: true,
            reason,
        }
    }

    pub fn from(lines: &[Line], path: &Path) -> Self {
        let only_in = |dialect| lines.iter().find(|line| dialect_of(line) == Some(dialect));
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let by_line =
            |dialect, line: &Line| Self::sure(dialect, format!("its `{}`", line.directive));
        match (only_in(Dialect::Chrony), only_in(Dialect::Ntpd)) {
            (Some(line), None) => by_line(Dialect::Chrony, line),
            (None, Some(line)) => by_line(Dialect::Ntpd, line),
            _ if name.contains("chrony") => Self::sure(Dialect::Chrony, "its name".into()),
            _ if name == "ntp.conf" => Self::sure(Dialect::Ntpd, "its name".into()),
            (None, None) if lines.iter().any(|line| line.text.contains(" 127.127.")) => Self {
                dialect: Dialect::Ntpd,
                is_sure: false,
                reason: "its address in 127.127/16".into(),
            },
            _ => Self {
                dialect: Dialect::Chrony,
                is_sure: false,
                reason: "default; --dialect chooses".into(),
            },
        }
    }
}

/// The dialect of a line that only one of them has.
fn dialect_of(line: &Line) -> Option<Dialect> {
    if line.directive == "refclock" {
        // chrony spells its drivers in capitals, and NTPsec in small letters.
        let driver = line.text.split_whitespace().nth(1)?;
        let is_chrony = driver.starts_with(|c: char| c.is_ascii_uppercase());
        return Some(if is_chrony {
            Dialect::Chrony
        } else {
            Dialect::Ntpd
        });
    }
    match (chrony::knows(&line.directive), ntpd::knows(&line.directive)) {
        (true, false) => Some(Dialect::Chrony),
        (false, true) => Some(Dialect::Ntpd),
        _ => None,
    }
}

impl fmt::Display for Guess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.dialect {
            Dialect::Chrony => "chrony",
            Dialect::Ntpd => "ntpd",
        };
        write!(f, "a configuration of {name}, by {}", self.reason)
    }
}
