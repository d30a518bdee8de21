//! What `tockd check` has to say.

use std::fmt;

use anyhow::Result;

use crate::text::printable;

const PROBLEM: &str = "PROBLEM";

#[derive(Default)]
pub struct Findings(Vec<(&'static str, String)>);

impl Findings {
    pub fn good(&mut self, text: impl Into<String>) {
        self.0.push(("ok", text.into()));
    }

    /// Something that does not stop the server, with what to do about it.
    pub fn advise(&mut self, text: impl Into<String>) {
        self.0.push(("note", text.into()));
    }

    /// An error here would stop the server.
    pub fn require<T>(&mut self, result: Result<T>) -> Option<T> {
        result
            .inspect_err(|error| self.0.push((PROBLEM, format!("{error:#}"))))
            .ok()
    }

    pub fn suggest<T>(&mut self, result: Result<T>) -> Option<T> {
        result
            .inspect_err(|error| self.advise(format!("{error:#}")))
            .ok()
    }

    pub fn has_problems(&self) -> bool {
        self.0.iter().any(|(grade, _)| *grade == PROBLEM)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(grade, text)| writeln!(f, "{grade:8}{}", printable(text)))
    }
}
