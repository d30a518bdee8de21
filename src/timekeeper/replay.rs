//! Runs a trace through the timekeeper, a line at a time.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};

use super::event::{Event, Notice};
use super::keeper::Timekeeper;
use super::trace::{self, TraceLine};
use crate::config::source::Source;
use crate::config::{Layers, MAX_SOURCES};
use crate::time::leap_file::LeapTable;
use crate::time::snapshot::Reading;
use crate::time::{Raw, Stamp};

/// The earliest date for a trace that records none. It never moves, so neither do such replays.
const UNRECORDED_EARLIEST: &str = "clock.earliest=2025-12-20";

pub struct Answer(pub Stamp<Raw>, pub Reading);

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(at, reading) = self;
        let bound = (reading.bound() * 1e9).ceil() as i64;
        write!(
            f,
            "{} {} {bound} {} {}",
            at.nanos(),
            reading.time.nanos(),
            reading.leap,
            reading.stratum
        )
    }
}

#[derive(Default)]
pub struct Replay {
    recorded: Layers,
    overrides: Vec<String>,
    /// Replaces the tables in the trace.
    leap_table: Option<LeapTable>,
    sources: Vec<Source>,
    keeper: Option<Timekeeper>,
    now: Option<Stamp<Raw>>,
}

impl Replay {
    pub fn new(overrides: Vec<String>, leap_table: Option<LeapTable>) -> Result<Self> {
        let mut recorded = Layers::default();
        recorded.assign(UNRECORDED_EARLIEST)?;
        Ok(Self {
            recorded,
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

    pub fn line(&mut self, line: &str) -> Result<Option<Answer>> {
        let line = line.trim_start_matches('\u{feff}').trim();
        ensure!(
            !line.contains('\r'),
            "lines end in a bare carriage return; save the trace with line feeds"
        );
        if line.is_empty() || line.starts_with('#') {
            return Ok(None);
        }
        match line.parse()? {
            TraceLine::Query(at) => {
                return Ok(Some(Answer(at, self.keeper_at(at)?.tick(at).read(at))));
            }
            TraceLine::Event(_, Event::Leaps(_)) if self.leap_table.is_some() => {}
            TraceLine::Event(at, event) => {
                if let Some(index) = event.source() {
                    ensure!(
                        index < self.sources.len(),
                        "there is no source {index}; they are numbered from 0"
                    );
                }
                let keeper = self.keeper_at(at)?;
                keeper.handle(at, &event);
                keeper.tick(at);
            }
            _ if self.keeper.is_some() => bail!("this line belongs before the first event"),
            TraceLine::Version(version) => {
                ensure!(
                    version <= trace::VERSION,
                    "trace version {version} needs a newer tockd"
                )
            }
            TraceLine::Set(assignment) => self.recorded.assign(&assignment)?,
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

    fn keeper_at(&mut self, at: Stamp<Raw>) -> Result<&mut Timekeeper> {
        ensure!(
            self.now.replace(at).is_none_or(|last| last <= at),
            "time goes backwards; sort the events by their first field"
        );
        if self.keeper.is_none() {
            ensure!(
                self.has_sources(),
                "a trace begins with its sources, such as `source gps:/dev/ttyS0`"
            );
            self.overrides
                .iter()
                .try_for_each(|assignment| self.recorded.assign(assignment))?;
            let keeper = self.keeper.insert(Timekeeper::new(
                &self.recorded.finish()?,
                self.sources.clone(),
            ));
            self.leap_table
                .iter()
                .for_each(|table| keeper.handle(at, &Event::Leaps(table.clone())));
        }
        self.keeper.as_mut().context("the timekeeper did not start")
    }
}
