//! The words of one line of another daemon's configuration.

use anyhow::{Context, Result};

/// The words of a line that have yet to be understood.
pub struct Words<'a>(pub Vec<&'a str>);

impl<'a> Words<'a> {
    pub fn of(line: &'a str) -> Self {
        Self(line.split_whitespace().collect())
    }

    /// Takes the first word.
    pub fn next(&mut self) -> Result<&'a str> {
        let first = *self.0.first().context("it lacks an argument")?;
        self.0.remove(0);
        Ok(first)
    }

    /// Takes the first word if it is `name`, and returns whether it was.
    pub fn leading(&mut self, name: &str) -> bool {
        self.0.first() == Some(&name) && self.next().is_ok()
    }

    /// Takes the word `name` from anywhere in the line, and returns whether it was there.
    pub fn flag(&mut self, name: &str) -> bool {
        let count = self.0.len();
        self.0.retain(|word| !word.eq_ignore_ascii_case(name));
        self.0.len() < count
    }

    /// Takes the word `name` and the word after it, and returns the latter.
    pub fn value(&mut self, name: &str) -> Option<&'a str> {
        let is_name = |pair: &[&str]| pair[0].eq_ignore_ascii_case(name);
        let index = self.0.windows(2).position(is_name)?;
        self.0.drain(index..index + 2).next_back()
    }

    pub fn number<T: std::str::FromStr>(&mut self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| {
            let number = text.parse().ok();
            number.with_context(|| format!("{name} must be a number"))
        };
        self.value(name).map(parse).transpose()
    }

    /// Takes options that need no counterpart: those without a value, and those with one.
    pub fn ignore(&mut self, flags: &[&str], options: &[&str]) {
        for option in options {
            self.value(option);
        }
        for flag in flags {
            self.flag(flag);
        }
    }
}
