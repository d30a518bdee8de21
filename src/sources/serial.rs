//! The driver for receivers that send a timecode to a serial port, with or without a PPS signal.

mod line;

use std::path::Path;

use anyhow::{Context, Result};

use self::line::Chunk;
pub use self::line::SerialLine;
use self::line::open_unless_in_use;
use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, Task};
use super::pulse_input;
use crate::config::Settings;
use crate::config::source::{Pps, Source};
use crate::refclock::{Timecode, ubx};
use crate::sys::clock;
use crate::sys::opener::Access;
use crate::time::{Raw, Stamp};
use crate::timekeeper::SourceEvent;

/// After this many seconds of silence, a receiver that has a prompt is sent it.
const PROMPT_AFTER: f64 = 1.0;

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

    fn verify(&self, spec: &Source, _: &Settings) -> Result<()> {
        line::verify(self.port, spec.pps == Some(Pps::Dcd))?;
        pulse_input::verify_pps_option(spec)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        // The port is opened first, because that creates the PPS device of its DCD line.
        let task = self.port_task(spec, feed.clone())?;
        pulse_input::open_pps_option(spec, self.port, &feed, setup)?;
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
        let polls_ubx = spec.polls_ubx;
        let open = move |feed: &Feed| {
            let file = open_unless_in_use(feed.context.opener(), &path)?;
            let line = SerialLine::new(file, &path, timecode(), fixed_baud)?;
            if uses_dcd {
                line.timestamp_dcd().with_context(|| {
                    format!("cannot timestamp the carrier line of {}", path.display())
                })?;
            }
            Ok(SerialReader {
                line,
                prompt,
                announced_baud: None,
                last_activity: clock::raw(),
                polls: polls_ubx.then(Polls::default),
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
    /// `None` unless the operator has asked for a u-blox to be polled.
    polls: Option<Polls>,
}

#[derive(Default)]
struct Polls {
    sent: usize,
    next_due: Stamp<Raw>,
}

impl SerialReader {
    fn read(&mut self, feed: &Feed) -> Result<()> {
        let Chunk { at, bytes, .. } = self.line.read()?;
        if let Some(baud) = self.line.baud()
            && self.line.is_understood()
            && self.announced_baud != Some(baud)
        {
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
            self.line.send(prompt);
        }
        // At a wrong speed a poll would be noise, to which a u-blox responds by ceasing to listen.
        if let Some(polls) = &mut self.polls
            && self.line.is_understood()
            && at >= polls.next_due
        {
            self.line.send(&ubx::poll::bytes(polls.sent));
            polls.sent = polls.sent.wrapping_add(1);
            polls.next_due = at.plus(ubx::poll::INTERVAL);
        }
        Ok(())
    }
}
