//! What the operator is told of a translation, with the gravest first.

use std::fmt;

use anyhow::Result;

use super::input::Line;
use super::words::Words;
use crate::text::printable;

#[derive(Clone, Copy, PartialEq)]
pub enum Grade {
    /// The result cannot be used until this is mended.
    Refused,
    /// The server will behave differently.
    Lost,
    Note,
    Harmless,
}

const HEADINGS: [(Grade, &str); 4] = [
    (
        Grade::Refused,
        "THIS FILE CANNOT BE USED until these are mended:",
    ),
    (Grade::Lost, "These change what the server does:"),
    (Grade::Note, "Notes:"),
    (Grade::Harmless, "These need no counterpart:"),
];

/// What became of a line that was understood.
pub enum Fate {
    /// It was carried over, apart from any words that are left.
    Carried,
    Dropped(Grade, &'static str),
}

#[derive(Default)]
pub struct Remarks(Vec<(Grade, String)>);

impl Remarks {
    pub fn add(&mut self, grade: Grade, text: impl Into<String>) {
        self.0.push((grade, text.into()));
    }

    /// Accounts for a line, of which the parser has left `words`. A line that it could not read has
    /// the grade `if_unread`.
    pub fn account(
        &mut self,
        line: &Line,
        words: &Words<'_>,
        fate: Result<Fate>,
        if_unread: Grade,
    ) {
        match fate {
            Ok(Fate::Carried) if words.0.is_empty() => {}
            Ok(Fate::Carried) => {
                let rest = words.0.join(" ");
                self.add(
                    Grade::Lost,
                    format!("{line}: carried over without `{rest}`"),
                );
            }
            Ok(Fate::Dropped(grade, why)) => {
                self.add(grade, format!("{line}: not carried over: {why}"));
            }
            Err(why) => self.add(if_unread, format!("{line}: not carried over: {why:#}")),
        }
    }

    fn of_grade(&self, wanted: Grade) -> impl Iterator<Item = &String> {
        let chosen = self.0.iter().filter(move |(grade, _)| *grade == wanted);
        chosen.map(|(_, text)| text)
    }

    pub fn refusal(&self) -> Option<String> {
        self.of_grade(Grade::Refused).next().cloned()
    }
}

impl fmt::Display for Remarks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (grade, heading) in HEADINGS {
            for (index, text) in self.of_grade(grade).enumerate() {
                if index == 0 {
                    writeln!(f, "#\n# {heading}")?;
                }
                writeln!(f, "#   {}", printable(text))?;
            }
        }
        Ok(())
    }
}
