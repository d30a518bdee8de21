//! Plays a simulated receiver in real time, on a pty, a socket or shared memory.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serialport::{SerialPort, TTYPort};
use zerocopy::IntoBytes;

use super::receiver::{Format, Receiver};
use super::signals::Signal;
use crate::refclock::gpsd::{ShmRecord, SockSample};
use crate::refclock::ubx::frame::{Framer, MessageId};
use crate::sys::shm::Segment;
use crate::sys::{clock, tty};
use crate::time::host::Clocks;
use crate::time::{Real, Stamp};

/// The fraction of each second at which the next second's signals are worked out. That must be
/// before the next second begins, since jitter can make its edge early.
const PLANNING_FRACTION: f64 = 0.75;

/// The simulated receiver's clock. Its readings are seconds since the Unix second `start`.
struct ReceiverClock {
    start: i64,
    /// The host's clocks when playing began, and this clock's reading then.
    began: Clocks,
    first_reading: f64,
    /// Whether it runs at the rate of CLOCK_MONOTONIC_RAW, and not of CLOCK_MONOTONIC.
    is_free_running: bool,
}

impl ReceiverClock {
    fn start(receiver: &Receiver) -> Self {
        let began = clock::read();
        let time = began.real.plus(receiver.offset);
        let start = time.whole_seconds();
        Self {
            start,
            began,
            first_reading: time.since(Stamp::from_parts(start, 0)),
            is_free_running: receiver.free_running,
        }
    }

    fn reading(&self, now: &Clocks) -> f64 {
        let elapsed = if self.is_free_running {
            now.raw.since(self.began.raw)
        } else {
            now.mono.since(self.began.mono)
        };
        self.first_reading + elapsed
    }

    fn sleep_until(&self, reading: f64) {
        loop {
            let remaining = reading - self.reading(&clock::read());
            if remaining < 1e-9 {
                return;
            }
            std::thread::sleep(Duration::from_secs_f64(remaining));
        }
    }

    /// The host's time at a recent reading. It is worked back from now, so that waking late adds no
    /// error to a timestamp.
    fn host_time_at(&self, reading: f64) -> Stamp<Real> {
        let now = clock::read();
        now.real.plus(reading - self.reading(&now))
    }
}

pub struct Player {
    receiver: Receiver,
    /// The pty's master side, which shows the baud rate that the reader has set.
    master: TTYPort,
    /// The master side again, as a plain file to write to.
    serial_line: fs::File,
    polls: Framer,
    /// The path by which a reader opens the pty.
    tty: PathBuf,
    /// The socket that sends edges and SOCK samples to `socket_path`.
    socket: UnixDatagram,
    socket_path: Option<PathBuf>,
    shm_segment: Option<Segment>,
}

impl Player {
    /// Makes a pty, and attaches the SHM segment if the format needs one.
    pub fn new(receiver: Receiver, socket_path: Option<PathBuf>) -> Result<Self> {
        let (master, slave) = TTYPort::pair().context("cannot make a pty")?;
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let shm_segment = if receiver.format == Format::Shm {
            Some(Segment::attach(receiver.unit).context("cannot attach the SHM unit")?)
        } else {
            None
        };
        Ok(Self {
            tty: slave.name().context("the pty has no name")?.into(),
            serial_line: tty::nonblocking_file(&master)?,
            polls: Framer::default(),
            master,
            receiver,
            socket,
            socket_path,
            shm_segment,
        })
    }

    pub fn tty(&self) -> &Path {
        &self.tty
    }

    /// Makes `link` a symbolic link to the pty, in place of any link that is there.
    pub(super) fn link_tty(&mut self, link: &Path) -> Result<()> {
        if link.is_symlink() {
            fs::remove_file(link)?;
        }
        std::os::unix::fs::symlink(&self.tty, link)
            .with_context(|| format!("cannot make the link {}", link.display()))?;
        self.tty = link.into();
        Ok(())
    }

    /// The `--source` that reads this player.
    pub(super) fn source(&self) -> String {
        let socket = self.socket_path.as_deref().map(Path::to_string_lossy);
        self.receiver
            .source(&self.tty.to_string_lossy(), socket.as_deref())
    }

    /// Connects to the server's socket, and returns whether that worked. The server may not have
    /// started yet, or may restart, so each send that fails calls this again.
    pub fn connect(&self) -> bool {
        self.socket_path
            .as_ref()
            .is_some_and(|path| self.socket.connect(path).is_ok())
    }

    /// Sends each signal at its time, until the receiver's duration is over.
    pub fn play(&mut self) -> Result<()> {
        let clock = ReceiverClock::start(&self.receiver);
        let duration = self
            .receiver
            .duration
            .map_or(i64::MAX, |seconds| seconds as i64);
        // Each signal waits here, with the clock's reading at which it is due.
        let mut pending: Vec<(f64, Signal)> = Vec::new();
        for elapsed in 1..=duration {
            for (after, signal) in self.receiver.second(clock.start, elapsed) {
                pending.push((elapsed as f64 + after, signal));
            }
            pending.sort_by(|(a, _), (b, _)| a.total_cmp(b));
            let next_planning = elapsed as f64 + PLANNING_FRACTION;
            let due = pending.partition_point(|(at, _)| *at < next_planning);
            for (at, signal) in pending.drain(..due) {
                clock.sleep_until(at);
                let host = clock.host_time_at(at);
                match signal {
                    Signal::Bytes(mut bytes) => {
                        for id in self.read_polls() {
                            bytes.extend(self.receiver.answer_poll(id, clock.start, elapsed));
                        }
                        self.send_bytes(bytes);
                    }
                    Signal::Edge => self.send_sample(host, clock.start + elapsed),
                    Signal::Sample(unix) => self.send_sample(host, unix),
                }
            }
            clock.sleep_until(next_planning);
        }
        Ok(())
    }

    /// The UBX messages for which the reader has polled since the last call.
    fn read_polls(&mut self) -> Vec<MessageId> {
        let mut buffer = [0; 256];
        let length = self.serial_line.read(&mut buffer).unwrap_or(0);
        buffer[..length]
            .iter()
            .filter_map(|&byte| self.polls.push(Stamp::default(), byte))
            .filter(|frame| frame.payload.is_empty())
            .map(|frame| frame.id)
            .collect()
    }

    /// Writes to the pty. The bytes are garbled if the reader has not set the rate of `--baud`.
    fn send_bytes(&mut self, mut bytes: Vec<u8>) {
        if let Some(baud) = self.receiver.baud
            && self.master.baud_rate().ok() != Some(baud)
        {
            for byte in &mut bytes {
                *byte = byte.rotate_left(3) | 0x80;
            }
        }
        // With nobody reading, bytes are lost, as they are on a wire.
        let _ = self.serial_line.write(&bytes);
    }

    /// Reports, by SHM or by SOCK, that the second `unix` began when the host's clock read `host`.
    fn send_sample(&self, host: Stamp<Real>, unix: i64) {
        let time = Stamp::from_parts(unix, 0);
        if let Some(segment) = &self.shm_segment {
            segment.put(zerocopy::transmute!(ShmRecord::new(host, time)));
            return;
        }
        let sample = SockSample::new(host, time);
        if self.socket.send(sample.as_bytes()).is_err() && self.connect() {
            let _ = self.socket.send(sample.as_bytes());
        }
    }
}
