//! Writes the timekeeper's events to a trace, from a thread that may wait on the disk.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use crossbeam::channel::Receiver;

use crate::config::Settings;
use crate::time::{Raw, Stamp};
use crate::timekeeper::trace::{self, TraceLine};

/// Events from different readers come a little out of order, so they wait this long to be sorted.
const SORTING_DELAY: f64 = 3.0;
const MAX_BYTES: usize = 4 << 30;

/// `None` ends the recording.
pub type Entry = Option<(Stamp<Raw>, TraceLine)>;

pub struct Recorder {
    file: BufWriter<File>,
    path: PathBuf,
    bytes: usize,
}

impl Recorder {
    /// An earlier trace is never overwritten: the new one gets a numbered name.
    pub fn create(path: &Path, settings: &Settings) -> Result<Self> {
        let mut attempts = (0..100_000).map(|number| {
            if number == 0 {
                path.into()
            } else {
                PathBuf::from(format!("{}.{number}", path.display()))
            }
        });
        let path = attempts
            .find(|path| path.symlink_metadata().is_err())
            .context("there are too many old traces; remove some")?;
        let file = File::create_new(&path)
            .with_context(|| format!("cannot record to {}", path.display()))?;
        let mut recorder = Self {
            file: BufWriter::new(file),
            path,
            bytes: 0,
        };
        recorder.write(&TraceLine::Version(trace::VERSION))?;
        for (section, keys) in [
            ("clock", toml::Table::try_from(&settings.clock)?),
            ("orphan", toml::Table::try_from(&settings.orphan)?),
        ] {
            // The leap table itself is recorded, and a replay steers nothing.
            for (key, value) in keys
                .iter()
                .filter(|(key, _)| !["leap_file", "steer_host"].contains(&key.as_str()))
            {
                recorder.write(&TraceLine::Set(format!(
                    "{section}.{key}={}",
                    value.to_string().trim_matches('"')
                )))?;
            }
        }
        settings
            .numbered_sources()
            .into_iter()
            .try_for_each(|source| recorder.write(&TraceLine::Source(Box::new(source))))?;
        log::info!("recording a trace in {}", recorder.path.display());
        Ok(recorder)
    }

    fn write(&mut self, line: &TraceLine) -> io::Result<()> {
        let text = format!("{line}\n");
        self.bytes += text.len();
        if self.bytes > MAX_BYTES {
            return Err(io::Error::other("it has reached 4 GiB"));
        }
        self.file.write_all(text.as_bytes())
    }

    /// A full disk ends the recording, and not the server.
    pub fn run(mut self, entries: &Receiver<Entry>) {
        if let Err(error) = self.record(entries) {
            log::warn!("stopped recording to {}: {error}", self.path.display());
        }
    }

    fn record(&mut self, entries: &Receiver<Entry>) -> io::Result<()> {
        let (mut waiting, mut written) = (Vec::new(), Stamp::new(i64::MIN));
        loop {
            let entry = entries.recv().ok().flatten();
            let until = entry
                .as_ref()
                .map_or(Stamp::new(i64::MAX), |(at, _)| at.plus(-SORTING_DELAY));
            let is_last = entry.is_none();
            if let Some(entry) = entry.filter(|(at, _)| *at >= written) {
                waiting.insert(waiting.partition_point(|(at, _)| *at <= entry.0), entry);
            }
            for (at, line) in waiting.drain(..waiting.partition_point(|(at, _)| *at <= until)) {
                written = at;
                self.write(&line)?;
            }
            self.file.flush()?;
            if is_last {
                return Ok(());
            }
        }
    }
}
