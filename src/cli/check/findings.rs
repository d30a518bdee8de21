//! The list of graded findings that `tockd check` prints.

use std::fmt;

use anyhow::Result;

use crate::text::printable;

#[derive(Clone, Copy, PartialEq)]
enum Grade {
    Good,
    /// The server would start, but the operator may want to act.
    Note,
    /// The server would not start.
    Problem,
}

impl Grade {
    fn label(self) -> &'static str {
        match self {
            Self::Good => "ok",
            Self::Note => "note",
            Self::Problem => "PROBLEM",
        }
    }
}

struct Finding {
    grade: Grade,
    text: String,
}

#[derive(Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, grade: Grade, text: String) {
        self.0.push(Finding { grade, text });
    }

    /// Records something that is in order.
    pub fn good(&mut self, text: impl Into<String>) {
        self.add(Grade::Good, text.into());
    }

    /// Records something that does not stop the server. The text should say what to do about it.
    pub fn note(&mut self, text: impl Into<String>) {
        self.add(Grade::Note, text.into());
    }

    /// Gives the value, or records the error as a problem that would stop the server.
    pub fn value_or_problem<T>(&mut self, result: Result<T>) -> Option<T> {
        self.value_or_record(result, Grade::Problem)
    }

    /// Gives the value, or records the error as a note.
    pub fn value_or_note<T>(&mut self, result: Result<T>) -> Option<T> {
        self.value_or_record(result, Grade::Note)
    }

    fn value_or_record<T>(&mut self, result: Result<T>, grade: Grade) -> Option<T> {
        if let Err(error) = &result {
            self.add(grade, format!("{error:#}"));
        }
        result.ok()
    }

    pub fn has_problems(&self) -> bool {
        self.0.iter().any(|finding| finding.grade == Grade::Problem)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { grade, text } in &self.0 {
            writeln!(f, "{:8}{}", grade.label(), printable(text))?;
        }
        Ok(())
    }
}
