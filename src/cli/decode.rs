//! `tockd decode`: prints each valid second in a capture of a receiver's serial output.

use std::collections::{BTreeMap, HashSet};
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::host::files;
use crate::refclock::health::HealthWatch;
use crate::refclock::{Message, Timecode};
use crate::sys::clock;
use crate::time::Stamp;
use crate::time::calendar::{Second, date_of};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// NMEA, UBX or both
    Gps,
    /// Formats 0, 1 and 2
    Spectracom,
}

#[derive(clap::Args)]
pub struct Decode {
    /// What the receiver speaks
    #[arg(long, default_value = "gps")]
    format: Format,
    /// The year in which a capture of Spectracom format 0 begins [default: this year]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1980..2100))]
    year: Option<u32>,
    /// The capture, or - for standard input
    file: PathBuf,
}

impl Decode {
    pub fn run(self) -> Result<()> {
        let this_year = date_of(clock::real().whole_seconds()).year() as u32;
        let year = self.year.unwrap_or(this_year);
        let summary = self.print_seconds(match self.format {
            Format::Gps => Timecode::gps(),
            Format::Spectracom => Timecode::spectracom(Some(year)),
        })?;

        log::info!(
            "{} valid seconds in {} messages",
            summary.seconds.len(),
            summary.messages
        );
        for (why, count) in &summary.unusable {
            log::info!("{count} messages had no valid time: {why}");
        }
        let health = summary.health.report(Stamp::new(0)).unwrap_or_default();
        for line in health.describe() {
            log::info!("at the end, {line}");
        }
        if summary.messages == 0 {
            log::warn!(
                "nothing was understood; check --format, and the baud rate at which it was captured"
            );
        } else if matches!(self.format, Format::Spectracom) && self.year.is_none() {
            log::info!(
                "format 0 has no year, so any such message was taken to be from {year}; \
                 --year sets another"
            );
        }
        Ok(())
    }

    /// Prints each second the first time that a message names it.
    fn print_seconds(&self, mut timecode: Timecode) -> Result<Summary> {
        let mut input = files::stream(&self.file)?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        let mut summary = Summary::default();
        loop {
            let bytes = input
                .fill_buf()
                .with_context(|| self.file.display().to_string())?;
            if bytes.is_empty() {
                break;
            }
            // A capture has no arrival times, and decoding needs none.
            for timed in timecode.push(Stamp::new(0), bytes, None) {
                summary.messages += 1;
                summary.health.take(timed.health, timed.arrived);
                match timed.message {
                    Message::Time(label) if summary.seconds.insert(label.second) => {
                        writeln!(out, "{}", label.second)?;
                    }
                    Message::Unusable(why) => *summary.unusable.entry(why).or_default() += 1,
                    _ => {}
                }
            }
            let length = bytes.len();
            input.consume(length);
        }
        out.flush()?;
        Ok(summary)
    }
}

/// What a capture held.
#[derive(Default)]
struct Summary {
    messages: u64,
    health: HealthWatch,
    seconds: HashSet<Second>,
    /// How many messages had no valid time, for each reason.
    unusable: BTreeMap<&'static str, u64>,
}
