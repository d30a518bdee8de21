//! Translates a `chrony.conf` or an `ntp.conf`.
//!
//! The result keeps the original's meaning or says where it does not, and never serves or listens
//! more widely. `input` gathers the lines, `chrony` or `ntpd` parses them into a `Draft`, and
//! `draft` makes the settings of that.

mod chrony;
mod chrony_access;
mod dialect;
mod draft;
mod input;
mod ntpd;
mod ntpd_access;
mod refclock;
mod remarks;
mod server;
#[cfg(test)]
mod tests;
mod words;

use std::path::Path;

use anyhow::Result;

pub use self::dialect::Dialect;
use self::dialect::Guess;
use self::draft::Draft;
pub use self::input::{Disk, Files};
use self::remarks::Grade;

pub struct Translation {
    /// The text of a `tockd.toml`, which begins with the remarks as comments.
    pub text: String,
    /// Why the result cannot be used as it is, if it cannot.
    pub refusal: Option<String>,
}

/// Translates the file at `path`, with all that it includes. Without a `dialect`, that is guessed.
pub fn translate(files: &dyn Files, path: &Path, dialect: Option<Dialect>) -> Result<Translation> {
    let mut draft = Draft::default();
    let lines = input::read(files, path, &mut draft.remarks)?;
    let guess = dialect.map_or_else(|| Guess::from(&lines, path), Guess::stated);
    match guess.dialect {
        Dialect::Chrony => chrony::parse(&lines, files, &mut draft),
        Dialect::Ntpd => ntpd::parse(&lines, &mut draft),
    }
    if guess.dialect == Dialect::Ntpd && !guess.is_sure {
        draft.serve_nobody();
        draft.remarks.add(
            Grade::Lost,
            "the file could also be chrony's, which would serve nobody, so nobody is served; \
             add --dialect ntpd if it is ntpd's",
        );
    }
    let toml = draft.finish();
    Ok(Translation {
        text: format!("# Read as {guess}.\n{}\n{toml}", draft.remarks),
        refusal: draft.remarks.refusal(),
    })
}
