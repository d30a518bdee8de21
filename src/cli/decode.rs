//! `tockd decode`

use std::collections::{BTreeMap, HashSet};
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::host::files;
use crate::refclock::{Message, Timecode};
use crate::sys::clock;
use crate::time::Stamp;
use crate::time::calendar::date_of;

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
        let year = self
            .year
            .unwrap_or(date_of(clock::real().whole_seconds()).year() as u32);
        let mut timecode = match self.format {
            Format::Gps => Timecode::gps(),
            Format::Spectracom => Timecode::spectracom(Some(year)),
        };
        let (mut input, mut out) = (
            files::stream(&self.file)?,
            BufWriter::new(std::io::stdout().lock()),
        );
        let (mut seen, mut remarks, mut messages) = (HashSet::new(), BTreeMap::<_, u64>::new(), 0);
        while let bytes @ [_, ..] = input
            .fill_buf()
            .with_context(|| self.file.display().to_string())?
        {
            for (_, message) in timecode.push(Stamp::new(0), bytes, None) {
                messages += 1;
                match message {
                    Message::Time(label) if seen.insert(label.second) => {
                        writeln!(out, "{}", label.second)?
                    }
                    Message::Unusable(why) => *remarks.entry(why).or_default() += 1,
                    _ => {}
                }
            }
            let length = bytes.len();
            input.consume(length);
        }
        out.flush()?;
        log::info!("{} valid seconds in {messages} messages", seen.len());
        remarks
            .iter()
            .for_each(|(why, count)| log::info!("{count} messages had no valid time: {why}"));
        if messages == 0 {
            log::warn!(
                "nothing was understood; check --format, and the baud rate at which it was captured"
            );
        } else if matches!(self.format, Format::Spectracom) && self.year.is_none() {
            log::info!(
                "format 0 has no year, so any such message was taken to be from {year}; --year sets another"
            );
        }
        Ok(())
    }
}
