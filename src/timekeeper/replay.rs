//! Runs a trace through the timekeeper, a line at a time.

use std::fmt;

use anyhow::{Result, bail, ensure};

use super::event::{Event, Notice};
use super::keeper::Timekeeper;
use super::trace::{self, TraceLine};
use crate::config::source::Source;
use crate::config::{Layers, MAX_SOURCES};
use crate::time::leap_file::LeapTable;
use crate::time::snapshot::Reading;
use crate::time::{Raw, Stamp};

/// The earliest date for a trace that records none. It is fixed, so that such a trace replays the
/// same way with every build.
const UNRECORDED_EARLIEST: &str = "clock.earliest=2025-12-20";
const BYTE_ORDER_MARK: char = '\u{feff}';

/// What would have been served at a `query` line. It prints as one line of `tockd replay`.
pub struct Answer {
    at: Stamp<Raw>,
    reading: Reading,
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { at, reading } = self;
        let bound_nanos = (reading.root_distance() * 1e9).ceil() as i64;
        write!(
            f,
            "{} {} {bound_nanos} {} {}",
            at.nanos(),
            reading.time.nanos(),
            reading.leap as u8,
            reading.stratum
        )
    }
}

#[derive(Default)]
pub struct Replay {
    /// The settings from the trace's `set` lines.
    settings: Layers,
    /// Assignments of the form `KEY=VALUE`, which take precedence over the trace's.
    overrides: Vec<String>,
    /// A leap table that replaces those in the trace.
    leap_table: Option<LeapTable>,
    sources: Vec<Source>,
    /// The timekeeper, which is made at the first timed line, when the header is complete.
    keeper: Option<Timekeeper>,
    last_time: Option<Stamp<Raw>>,
}

/// A running server ticks several times a second, and in holdover that is when it changes its rate.
/// The ticks here spread out as a gap grows, so that years of it take no time.
fn tick_through_gap(keeper: &mut Timekeeper, from: Stamp<Raw>, to: Stamp<Raw>) {
    const GROWTH: f64 = 1.0 / 32.0;
    let gap = to.since(from);
    let mut elapsed: f64 = 1.0;
    while elapsed < gap {
        keeper.tick(from.plus(elapsed));
        elapsed += (elapsed * GROWTH).max(1.0);
    }
}

impl Replay {
    pub fn new(overrides: Vec<String>, leap_table: Option<LeapTable>) -> Result<Self> {
        let mut settings = Layers::default();
        settings.assign(UNRECORDED_EARLIEST)?;
        Ok(Self {
            settings,
            overrides,
            leap_table,
            ..Self::default()
        })
    }

    pub fn has_sources(&self) -> bool {
        !self.sources.is_empty()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.keeper
            .as_mut()
            .map(Timekeeper::take_notices)
            .unwrap_or_default()
    }

    /// Takes the next line of the trace, and gives the answer if it is a query.
    pub fn feed_line(&mut self, line: &str) -> Result<Option<Answer>> {
        let line = line.trim_start_matches(BYTE_ORDER_MARK).trim();
        ensure!(
            !line.contains('\r'),
            "lines end in a bare carriage return; save the trace with line feeds"
        );
        if line.is_empty() || line.starts_with('#') {
            return Ok(None);
        }
        match line.parse()? {
            TraceLine::Query(at) => {
                let reading = self.advance_to(at)?.tick(at).read(at);
                return Ok(Some(Answer { at, reading }));
            }
            TraceLine::Event(_, Event::Leaps(_) | Event::NoLeaps) if self.leap_table.is_some() => {}
            TraceLine::Event(at, event) => self.feed_event(at, &event)?,
            _ if self.keeper.is_some() => bail!("this line belongs before the first event"),
            TraceLine::Version(version) => ensure!(
                version <= trace::VERSION,
                "trace version {version} needs a newer tockd"
            ),
            TraceLine::Set(assignment) => self.settings.assign(&assignment)?,
            TraceLine::Source(source) => {
                ensure!(
                    self.sources.len() < MAX_SOURCES,
                    "there are over {MAX_SOURCES} sources"
                );
                self.sources.push(*source);
            }
        }
        Ok(None)
    }

    fn feed_event(&mut self, at: Stamp<Raw>, event: &Event) -> Result<()> {
        if let Event::Source(id, _) = event {
            ensure!(
                id.index() < self.sources.len(),
                "there is no source {id}; they are numbered from 0"
            );
        }
        let keeper = self.advance_to(at)?;
        keeper.handle(at, event);
        keeper.tick(at);
        if let Event::SourceAdded(source) = event {
            self.sources.push(*source.clone());
        }
        Ok(())
    }

    /// Checks that a timed line is in order, and gives the timekeeper, starting it if need be.
    fn advance_to(&mut self, at: Stamp<Raw>) -> Result<&mut Timekeeper> {
        let previous = self.last_time.replace(at);
        ensure!(
            previous.is_none_or(|previous| previous <= at),
            "time goes backwards; sort the events by their first field"
        );
        match self.keeper {
            Some(ref mut keeper) => {
                tick_through_gap(keeper, previous.unwrap_or(at), at);
                Ok(keeper)
            }
            None => {
                let keeper = self.start_keeper(at)?;
                Ok(self.keeper.insert(keeper))
            }
        }
    }

    fn start_keeper(&mut self, at: Stamp<Raw>) -> Result<Timekeeper> {
        ensure!(
            self.has_sources(),
            "a trace begins with its sources, such as `source gps:/dev/ttyS0`"
        );
        for assignment in &self.overrides {
            self.settings.assign(assignment)?;
        }
        let mut keeper = Timekeeper::new(&self.settings.finish()?, self.sources.clone());
        if let Some(table) = &self.leap_table {
            keeper.handle(at, &Event::Leaps(table.clone()));
        }
        Ok(keeper)
    }
}
