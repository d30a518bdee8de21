//! Writes the timekeeper's events to a trace file, from a thread that may wait on the disk.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use crossbeam::channel::Receiver;

use crate::config::Settings;
use crate::time::{Raw, Stamp};
use crate::timekeeper::trace::{self, TraceLine};

/// Events from different drivers come a little out of order, so each is held for this many seconds
/// to be sorted.
const SORTING_DELAY: f64 = 3.0;
/// A recording stops at this size, so that a forgotten one does not fill the disk.
const MAX_BYTES: usize = 4 << 30;
/// How many names are tried for a new trace.
const MAX_TRACES: u32 = 100_000;
/// Settings that a trace omits: the leap table itself is recorded, and a replay steers no clock.
const UNRECORDED_KEYS: [&str; 2] = ["leap_file", "steer_host"];

pub struct TimedLine {
    pub at: Stamp<Raw>,
    pub line: TraceLine,
}

/// A message to the recorder's thread.
pub enum Entry {
    Line(TimedLine),
    /// Write out what is pending, and end the recording.
    Stop,
}

pub struct Recorder {
    file: BufWriter<File>,
    path: PathBuf,
    bytes_written: usize,
}

impl Recorder {
    /// Creates a trace and writes its header. If `path` exists, a number is added to the name.
    pub fn create(path: &Path, settings: &Settings) -> Result<Self> {
        let path = unused_name(path)?;
        let file = File::create_new(&path)
            .with_context(|| format!("cannot record to {}", path.display()))?;
        let mut recorder = Self {
            file: BufWriter::new(file),
            path,
            bytes_written: 0,
        };
        recorder.write(&TraceLine::Version(trace::VERSION))?;
        recorder.write_settings("clock", &settings.clock)?;
        recorder.write_settings("orphan", &settings.orphan)?;
        for source in settings.numbered_sources() {
            recorder.write(&TraceLine::Source(Box::new(source)))?;
        }
        log::info!("recording a trace in {}", recorder.path.display());
        Ok(recorder)
    }

    fn write_settings(&mut self, section: &str, settings: impl serde::Serialize) -> Result<()> {
        for (key, value) in toml::Table::try_from(settings)? {
            if !UNRECORDED_KEYS.contains(&key.as_str()) {
                let value = value.to_string();
                let assignment = format!("{section}.{key}={}", value.trim_matches('"'));
                self.write(&TraceLine::Set(assignment))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, line: &TraceLine) -> io::Result<()> {
        let text = format!("{line}\n");
        self.bytes_written += text.len();
        if self.bytes_written > MAX_BYTES {
            return Err(io::Error::other("it has reached 4 GiB"));
        }
        self.file.write_all(text.as_bytes())
    }

    /// Records until it is told to stop. A full disk ends the recording, and not the server.
    pub fn run(mut self, entries: &Receiver<Entry>) {
        if let Err(error) = self.record(entries) {
            log::warn!("stopped recording to {}: {error}", self.path.display());
        }
    }

    fn record(&mut self, entries: &Receiver<Entry>) -> io::Result<()> {
        let mut pending: Vec<TimedLine> = Vec::new();
        let mut has_dropped = false;
        let mut written_until = Stamp::new(i64::MIN);
        while let Ok(Entry::Line(entry)) = entries.recv() {
            let settled_until = entry.at.plus(-SORTING_DELAY);
            // A line that is too late to be put in order is dropped, as replay would refuse it.
            if entry.at >= written_until {
                let place = pending.partition_point(|other| other.at <= entry.at);
                pending.insert(place, entry);
            } else if !std::mem::replace(&mut has_dropped, true) {
                log::warn!(
                    "{}: an event came too late to be recorded",
                    self.path.display()
                );
            }
            let settled = pending.partition_point(|entry| entry.at <= settled_until);
            for entry in pending.drain(..settled) {
                written_until = entry.at;
                self.write(&entry.line)?;
            }
            self.file.flush()?;
        }
        for entry in pending {
            self.write(&entry.line)?;
        }
        self.file.flush()
    }
}

/// The first of `path`, `path.1`, `path.2` and so on that does not exist.
pub fn unused_name(path: &Path) -> Result<PathBuf> {
    for number in 0..MAX_TRACES {
        let name = match number {
            0 => path.to_owned(),
            _ => format!("{}.{number}", path.display()).into(),
        };
        if name.symlink_metadata().is_err() {
            return Ok(name);
        }
    }
    bail!("there are too many old traces; remove some")
}
