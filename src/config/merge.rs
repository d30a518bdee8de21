//! Lays flags and `--set` over the file, naming whichever of them is at fault.

use anyhow::{Context, Result, anyhow};
use toml::{Table, Value};

use super::Settings;

/// The keys that have been set so far. Each layer is checked as it is added.
#[derive(Clone, Default)]
pub struct Layers(Table);

impl Layers {
    pub fn from_file(text: &str) -> Result<Self> {
        let locate = |error: toml::de::Error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = before.filter(|&byte| byte == b'\n').count() + 1;
            anyhow!("line {line}: {}", explain(&error))
        };
        toml::from_str::<Settings>(text).map_err(locate)?;
        Ok(Self(text.parse().map_err(locate)?))
    }

    /// Applies `KEY=VALUE`. The value is TOML if that suits the key, and otherwise a string.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        let (key, text) = assignment
            .split_once('=')
            .context("expected KEY=VALUE, such as clock.discipline=ntp")?;
        let key = key.trim();
        let text = text.trim();
        let mut as_string = self.clone();
        let string_result = as_string.set(key, text.into());
        match text.parse::<Value>() {
            Ok(value) if value.is_str() || value.is_array() || string_result.is_err() => {
                self.set(key, value)
            }
            _ => {
                string_result?;
                *self = as_string;
                Ok(())
            }
        }
    }

    pub fn set(&mut self, key: &str, value: Value) -> Result<()> {
        self.insert(key, value)?;
        self.parse().map(drop)
    }

    /// Sets a key, and leaves the checking to `finish`.
    pub fn insert(&mut self, key: &str, value: Value) -> Result<()> {
        if let Some((section, name)) = key.split_once('.') {
            let entry = self.0.entry(section).or_insert_with(|| Table::new().into());
            let table = entry
                .as_table_mut()
                .with_context(|| format!("`{section}` has no keys under it"))?;
            table.insert(name.into(), value);
        } else {
            self.0.insert(key.into(), value);
        }
        Ok(())
    }

    pub fn to_toml(&self) -> String {
        self.0.to_string()
    }

    fn parse(&self) -> Result<Settings> {
        // The table goes through text, as the file does, so that dates are read alike.
        toml::from_str(&self.to_toml()).map_err(|error| anyhow!(explain(&error)))
    }

    pub fn finish(&self) -> Result<Settings> {
        let settings = self.parse()?;
        settings.validate()?;
        Ok(settings)
    }
}

/// The parser's message on one line, in the manual's words.
fn explain(error: &toml::de::Error) -> String {
    let message = error.message().trim().replace('\n', "; ");
    message
        .replace("unknown field", "unknown key")
        .replace("unknown variant", "unknown value")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::DisciplineKind;

    #[test]
    fn set_wins_and_needs_no_quotes() {
        let mut layers =
            Layers::from_file("source = 'local'\n[clock]\nstepout = 60\nearliest = 2026-01-01\n")
                .unwrap();
        for assignment in [
            "clock.discipline=ntp",
            "clock.stepout=2m",
            "limit.burst=9",
            "limit.rate=2",
            "user=123",
            "state_dir=\"/a b\"",
            "access.deny=[\"::1\"]",
            "control.ntpq=true",
        ] {
            layers.assign(assignment).unwrap();
        }
        let settings = layers.finish().unwrap();
        assert_eq!(settings.clock.discipline, DisciplineKind::Ntp);
        assert_eq!(settings.clock.stepout.0, 120.0);
        assert_eq!(settings.limit.burst, 9);
        assert_eq!(settings.limit.rate, 2.0);
        assert!(settings.control.ntpq);
        assert_eq!(settings.user.as_deref(), Some("123"));
        assert_eq!(settings.state_dir.to_str(), Some("/a b"));
        assert_eq!(settings.access.deny[0].to_string(), "::1/128");
        assert_eq!(settings.clock.earliest.to_string(), "2026-01-01");
    }

    #[test]
    fn a_bad_file_gets_its_line_and_the_choices() {
        let error = |text| Layers::from_file(text).err().unwrap().to_string();
        assert!(
            error("[clock]\n\nDiscipline = 'ntp'")
                .starts_with("line 3: unknown key `Discipline`, expected one of `discipline`")
        );
        assert!(error("\nsource = ['gps']").starts_with("line 2: "));
        assert!(error("[access]\nallow = '10.0.0.0/40'").contains("is not a prefix"));
    }

    #[test]
    fn every_key_is_documented() {
        let manual = include_str!("../../docs/configuration.md");
        for name in Settings::default().by_name().keys() {
            assert!(
                manual.contains(&format!("| `{name}` |")),
                "{name} is not in docs/configuration.md"
            );
        }
    }
}
