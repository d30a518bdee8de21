//! `tockd replay`: runs a recorded trace through the timekeeper, and prints what it would serve.

use std::io::{BufRead, BufWriter, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::flags::assign;
use crate::config::Layers;
use crate::daemon::reloadable::load_leap_table;
use crate::host::files;
use crate::sys::opener::Opener;
use crate::time::leap_file::LeapTable;
use crate::timekeeper::replay;
use crate::timekeeper::trace::MAX_LINE;

#[derive(clap::Args)]
pub struct Replay {
    /// The trace, or - for standard input
    trace: PathBuf,
    /// Set any key of the configuration file, over what the trace records; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        let leap_table = self.leap_table()?;
        let mut replay = replay::Replay::new(self.set, leap_table)?;
        let mut input = files::stream(&self.trace)?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        let mut buffer = Vec::new();
        for number in 1u64.. {
            let place = || format!("{}: line {number}", self.trace.display());
            let Some(line) = read_line(&mut input, &mut buffer).with_context(place)? else {
                break;
            };
            if let Some(answer) = replay.feed_line(line).with_context(place)? {
                writeln!(out, "{answer}")?;
            }
            for notice in replay.take_notices() {
                let (level, text) = notice.level_and_text();
                log::log!(level, "line {number}: {text}");
            }
        }
        ensure!(
            replay.has_sources(),
            "{} is empty; `tockd serve --record FILE` makes a trace",
            self.trace.display()
        );
        Ok(out.flush()?)
    }

    /// The leap file that `--set` names, if any. The system's own is not read, so that the output
    /// depends only on the trace and the flags.
    fn leap_table(&self) -> Result<Option<LeapTable>> {
        let mut layers = Layers::default();
        assign(&mut layers, &self.set)?;
        let settings = layers.finish()?;
        if settings.clock.leap_file.is_none() {
            return Ok(None);
        }
        load_leap_table(&Opener::default(), &settings)
    }
}

/// Reads one line of bounded length into `buffer`. Gives `None` at the end of the input.
fn read_line<'a>(input: &mut impl BufRead, buffer: &'a mut Vec<u8>) -> Result<Option<&'a str>> {
    buffer.clear();
    let length = input.take(MAX_LINE as u64).read_until(b'\n', buffer)?;
    if length == 0 {
        return Ok(None);
    }
    ensure!(length < MAX_LINE, "the line is over the limit of 1 MiB");
    // Text in UTF-16 can pass for UTF-8, but is full of NULs.
    let line = std::str::from_utf8(buffer)
        .ok()
        .filter(|line| !line.contains('\0'));
    line.map(Some)
        .context("the text is not UTF-8; save the trace as UTF-8")
}
