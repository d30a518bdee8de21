//! The driver for receivers that send a timecode to a serial port, with or without a PPS signal.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serialport::{SerialPort, TTYPort};

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, READ_TIMEOUT, Task};
use super::pps::Edges;
use super::pulse_input;
use crate::config::source::{Pps, Source};
use crate::host::files;
use crate::refclock::baud::BaudSearch;
use crate::refclock::{Message, Timecode};
use crate::sys::opener::{Access, Opener};
use crate::sys::{clock, tty, wait_readable};
use crate::time::{Raw, Stamp};
use crate::timekeeper::SourceEvent;

/// After this many seconds of silence, a receiver that has a prompt is sent it.
const PROMPT_AFTER: f64 = 1.0;
const READ_BUFFER: usize = 4096;
const HUNG_UP: &str = "the device hung up or was unplugged";

pub(super) struct SerialDriver<'a> {
    pub port: &'a Path,
    /// Makes the parser by which the right baud rate is recognised.
    pub timecode: fn() -> Timecode,
    /// What to send to a receiver that gives its timecode only on request.
    pub prompt: Option<&'static [u8]>,
}

impl Driver for SerialDriver<'_> {
    fn devices(&self, spec: &Source) -> Vec<Device> {
        let mut devices = vec![(self.port.into(), Access::ReadWrite)];
        devices.extend(spec.pps.as_ref().and_then(pulse_input::device));
        devices
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Listen {
            port: self.port,
            timecode: (self.timecode)(),
        }
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        // The port is opened first, because that creates the PPS device of its DCD line.
        let task = self.port_task(spec, feed.clone())?;
        if let Some(input) = &spec.pps {
            let edges = spec.edge.map_or(Edges::Any, Edges::Only);
            pulse_input::open(input, self.port, edges, feed, setup)?;
        }
        setup.add_task(task);
        Ok(())
    }
}

impl SerialDriver<'_> {
    fn port_task(&self, spec: &Source, feed: Feed) -> Result<Task> {
        let Self {
            timecode, prompt, ..
        } = *self;
        let path = self.port.to_owned();
        let fixed_baud = spec.baud;
        let uses_dcd = spec.pps == Some(Pps::Dcd);
        let open = move |feed: &Feed| {
            let line = SerialLine::open(feed.context.opener(), &path, timecode(), fixed_baud)?;
            if uses_dcd {
                tty::timestamp_dcd(&line.port).with_context(|| {
                    format!(
                        "cannot stamp the carrier line of {}; run `modprobe pps_ldisc`",
                        path.display()
                    )
                })?;
            }
            Ok(SerialReader {
                line,
                prompt,
                announced_baud: None,
                last_activity: clock::raw(),
            })
        };
        feed.device_task("serial", open, SerialReader::read)
    }
}

struct SerialReader {
    line: SerialLine,
    prompt: Option<&'static [u8]>,
    /// The baud rate that the timekeeper was last told of.
    announced_baud: Option<u32>,
    /// When bytes last came, or the prompt was last sent.
    last_activity: Stamp<Raw>,
}

impl SerialReader {
    fn read(&mut self, feed: &Feed) -> Result<()> {
        let Chunk { at, bytes, .. } = self.line.read()?;
        let baud = self.line.baud;
        if self.line.search.is_found() && self.announced_baud != Some(baud) {
            self.announced_baud = Some(baud);
            log::info!("{}: receiving at {baud} baud", feed.name);
            feed.send(at, SourceEvent::Baud(baud));
        }
        if !bytes.is_empty() {
            self.last_activity = at;
            feed.send(at, SourceEvent::Serial(bytes));
        } else if let Some(prompt) = self.prompt
            && at.since(self.last_activity) > PROMPT_AFTER
        {
            self.last_activity = at;
            let _ = self.line.file.write(prompt);
        }
        Ok(())
    }
}

/// An open serial port, which tries baud rates in turn unless it is given one.
pub struct SerialLine {
    port: TTYPort,
    /// The same port, for non-blocking reads and writes.
    file: File,
    search: BaudSearch,
    is_baud_fixed: bool,
    baud: u32,
}

/// What one read gave.
pub struct Chunk {
    /// When the read returned.
    pub at: Stamp<Raw>,
    pub bytes: Vec<u8>,
    /// The messages of the line's timecode that end in `bytes`.
    pub messages: Vec<Message>,
}

impl SerialLine {
    pub fn open(
        opener: &Opener,
        path: &Path,
        timecode: Timecode,
        fixed_baud: Option<u32>,
    ) -> Result<Self> {
        let file = files::open(opener, path, Access::ReadWrite)?;
        let mut port = tty::raw_port(file).map_err(|error| {
            anyhow!(
                "{} is not a serial port: {error}; `tockd decode` reads a capture",
                path.display()
            )
        })?;
        let search = BaudSearch::new(timecode, clock::raw());
        let baud = fixed_baud.unwrap_or(search.rate());
        port.set_baud_rate(baud)
            .with_context(|| format!("{} cannot run at {baud} baud", path.display()))?;
        Ok(Self {
            file: tty::nonblocking_file(&port)?,
            port,
            search,
            is_baud_fixed: fixed_baud.is_some(),
            baud,
        })
    }

    pub fn baud(&self) -> u32 {
        self.baud
    }

    /// Ends the search at the present baud rate.
    pub fn fix_baud(&mut self) {
        self.is_baud_fixed = true;
    }

    /// The kernel's running count of DCD transitions, if the port's driver keeps one.
    pub fn dcd_transitions(&self) -> Option<i32> {
        tty::dcd_changes(&self.port)
    }

    /// Waits up to `READ_TIMEOUT` for bytes. The chunk is empty if none came.
    pub fn read(&mut self) -> Result<Chunk> {
        let mut buffer = [0; READ_BUFFER];
        let is_ready = wait_readable(self.file.as_fd(), READ_TIMEOUT);
        let length = match self.file.read(&mut buffer) {
            Ok(0) if is_ready => bail!(HUNG_UP),
            Ok(length) => length,
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => 0,
                _ => return Err(error).context(HUNG_UP),
            },
        };
        let at = clock::raw();
        let bytes = buffer[..length].to_vec();
        let messages = self.search.hear(at, &bytes);
        if !self.is_baud_fixed && self.baud != self.search.rate() {
            self.baud = self.search.rate();
            // A rate that the port lacks yields no messages, and the search moves on.
            let _ = self.port.set_baud_rate(self.baud);
        }
        Ok(Chunk {
            at,
            bytes,
            messages,
        })
    }
}
