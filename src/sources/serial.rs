//! Reads a receiver's serial line.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serialport::{SerialPort, TTYPort};

use super::feed::{Feed, READ_TIMEOUT, Task};
use crate::config::source::{Kind, Pps, Source};
use crate::host::files;
use crate::refclock::baud::BaudSearch;
use crate::refclock::{Message, Timecode};
use crate::sys::opener::{Access, Opener};
use crate::sys::{clock, tty, wait_readable};
use crate::time::{Raw, Stamp};
use crate::timekeeper::Event;

pub struct Line {
    port: TTYPort,
    file: File,
    pub search: BaudSearch,
    fixed_baud: Option<u32>,
    pub baud: u32,
}

pub struct Chunk {
    pub at: Stamp<Raw>,
    pub bytes: Vec<u8>,
    pub messages: Vec<Message>,
}

impl Line {
    pub fn open(
        opener: &Opener,
        path: &Path,
        timecode: Timecode,
        fixed_baud: Option<u32>,
    ) -> Result<Self> {
        let file = files::open(opener, path, Access::ReadWrite)?;
        let mut port = tty::raw_port(file).ok().with_context(|| {
            format!(
                "{} is not a serial port; `tockd decode` reads a capture",
                path.display()
            )
        })?;
        let search = BaudSearch::new(timecode, clock::raw());
        let baud = fixed_baud.unwrap_or(search.rate());
        port.set_baud_rate(baud)
            .with_context(|| format!("{} cannot run at {baud} baud", path.display()))?;
        Ok(Self {
            file: tty::plain_file(&port)?,
            port,
            search,
            fixed_baud,
            baud,
        })
    }

    /// Ends the search at the present rate.
    pub fn fix_baud(&mut self) {
        self.fixed_baud = Some(self.baud);
    }

    pub fn carrier_changes(&self) -> Option<i32> {
        tty::carrier_changes(&self.port)
    }

    /// The chunk is empty if nothing came in time.
    pub fn read(&mut self) -> Result<Chunk> {
        let mut buffer = [0; 4096];
        let is_ready = wait_readable(self.file.as_fd(), READ_TIMEOUT);
        let length = match self.file.read(&mut buffer) {
            Ok(0) if !is_ready => 0,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            Ok(0) | Err(_) => bail!("the device hung up or was unplugged"),
            Ok(length) => length,
        };
        let (at, bytes) = (clock::raw(), buffer[..length].to_vec());
        let messages = self.search.hear(at, &bytes);
        if self.fixed_baud.is_none() && self.baud != self.search.rate() {
            self.baud = self.search.rate();
            // A rate that the port lacks simply yields nothing.
            let _ = self.port.set_baud_rate(self.baud);
        }
        Ok(Chunk {
            at,
            bytes,
            messages,
        })
    }
}

struct Reader {
    line: Line,
    announced_baud: Option<u32>,
    last_activity: Stamp<Raw>,
}

pub fn task(feed: Feed, spec: &Source, path: PathBuf) -> Result<Task> {
    let (baud, uses_carrier, is_spectracom) = (
        spec.baud,
        spec.pps == Some(Pps::Dcd),
        matches!(spec.kind, Kind::Spectracom(_)),
    );
    let open = move |feed: &Feed| {
        let timecode = if is_spectracom {
            Timecode::spectracom(None)
        } else {
            Timecode::gps()
        };
        let line = Line::open(&feed.live.opener, &path, timecode, baud)?;
        if uses_carrier {
            tty::stamp_carrier(&line.port).with_context(|| {
                format!(
                    "cannot stamp the carrier line of {}; run `modprobe pps_ldisc`",
                    path.display()
                )
            })?;
        }
        Ok(Reader {
            line,
            announced_baud: None,
            last_activity: clock::raw(),
        })
    };
    let read = move |feed: &Feed, reader: &mut Reader| {
        let Chunk { at, bytes, .. } = reader.line.read()?;
        let baud = reader.line.baud;
        if reader.line.search.is_found() && reader.announced_baud.replace(baud) != Some(baud) {
            log::info!("{}: receiving at {baud} baud", feed.name);
            feed.send(at, Event::Baud(feed.index, baud));
        }
        if !bytes.is_empty() {
            reader.last_activity = at;
            feed.send(at, Event::Serial(feed.index, bytes));
        } else if is_spectracom && at.since(reader.last_activity) > 1.0 {
            // A unit in request mode sends a timecode only when it is asked.
            reader.last_activity = at;
            let _ = reader.line.file.write(b"T");
        }
        Ok(())
    };
    feed.device_task("serial", open, read)
}
