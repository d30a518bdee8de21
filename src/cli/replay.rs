//! `tockd replay`

use std::io::{BufRead, BufWriter, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::flags::assign;
use crate::config::Layers;
use crate::daemon::reloadable::load_leap_table;
use crate::host::files;
use crate::sys::opener::Opener;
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
        let mut layers = Layers::default();
        assign(&mut layers, &self.set)?;
        let settings = layers.finish()?;
        // The system's own leap file is left alone, so that the output depends on nothing else.
        let leap_table = if settings.clock.leap_file.is_some() {
            load_leap_table(&Opener::default(), &settings)?
        } else {
            None
        };
        let mut replay = replay::Replay::new(self.set, leap_table)?;
        let (mut input, mut out, mut line) = (
            files::stream(&self.trace)?,
            BufWriter::new(std::io::stdout().lock()),
            Vec::new(),
        );
        for number in 1u64.. {
            line.clear();
            let mut next = || {
                ensure!(
                    input
                        .by_ref()
                        .take(MAX_LINE as u64)
                        .read_until(b'\n', &mut line)?
                        < MAX_LINE,
                    "the line is over the limit of 1 MiB"
                );
                replay.line(
                    std::str::from_utf8(&line)
                        .ok()
                        .filter(|line| !line.contains('\0'))
                        .context("the text is not UTF-8; save the trace as UTF-8")?,
                )
            };
            if let Some(answer) =
                next().with_context(|| format!("{}: line {number}", self.trace.display()))?
            {
                writeln!(out, "{answer}")?;
            }
            for notice in replay.take_notices() {
                let (level, text) = notice.level_and_text();
                log::log!(level, "line {number}: {text}");
            }
            if line.is_empty() {
                break;
            }
        }
        ensure!(
            replay.has_sources(),
            "{} is empty; `tockd serve --record FILE` makes a trace",
            self.trace.display()
        );
        Ok(out.flush()?)
    }
}
