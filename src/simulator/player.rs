//! Plays a simulated receiver in real time, on a pty, a socket or shared memory.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serialport::{SerialPort, TTYPort};
use zerocopy::IntoBytes;

use super::receiver::{Format, Receiver, Signal};
use crate::refclock::gpsd::{ShmRecord, SockSample};
use crate::sys::shm::Segment;
use crate::sys::{clock, tty};
use crate::time::host::Clocks;
use crate::time::{Real, Stamp};

pub struct Player {
    receiver: Receiver,
    master: TTYPort,
    line: fs::File,
    tty: PathBuf,
    socket: UnixDatagram,
    socket_path: Option<PathBuf>,
    segment: Option<Segment>,
}

impl Player {
    pub fn new(receiver: Receiver, socket_path: Option<PathBuf>) -> Result<Self> {
        let (master, slave) = TTYPort::pair().context("cannot make a pty")?;
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let segment = (receiver.format == Format::Shm)
            .then(|| Segment::attach(receiver.unit))
            .transpose()
            .context("cannot attach the SHM unit")?;
        Ok(Self {
            tty: slave.name().context("the pty has no name")?.into(),
            line: tty::plain_file(&master)?,
            master,
            receiver,
            socket,
            socket_path,
            segment,
        })
    }

    pub fn tty(&self) -> &Path {
        &self.tty
    }

    pub(super) fn link_tty(&mut self, link: &Path) -> Result<()> {
        if link.is_symlink() {
            fs::remove_file(link)?;
        }
        std::os::unix::fs::symlink(&self.tty, link)
            .with_context(|| format!("cannot make the link {}", link.display()))?;
        self.tty = link.into();
        Ok(())
    }

    pub(super) fn source(&self) -> String {
        self.receiver.source(
            &self.tty.to_string_lossy(),
            self.socket_path
                .as_ref()
                .map(|path| path.to_string_lossy())
                .as_deref(),
        )
    }

    /// The server may not be there yet, or may have been restarted; each failed send tries again.
    pub fn connect(&self) -> bool {
        self.socket_path
            .as_ref()
            .is_some_and(|path| self.socket.connect(path).is_ok())
    }

    pub fn play(&mut self) -> Result<()> {
        let began = clock::read();
        let time = began.real.plus(self.receiver.offset);
        let start = time.whole_seconds();
        let (lead, is_free) = (
            time.since(Stamp::from_parts(start, 0)),
            self.receiver.free_running,
        );
        let position = move |now: &Clocks| {
            lead + if is_free {
                now.raw.since(began.raw)
            } else {
                now.mono.since(began.mono)
            }
        };
        let mut waiting: Vec<(f64, Signal)> = Vec::new();
        for elapsed in 1..=self
            .receiver
            .duration
            .map_or(i64::MAX, |duration| duration as i64)
        {
            waiting.extend(
                self.receiver
                    .second(start, elapsed)
                    .into_iter()
                    .map(|(after, signal)| (elapsed as f64 + after, signal)),
            );
            waiting.sort_by(|a, b| a.0.total_cmp(&b.0));
            let end = elapsed as f64 + 0.75;
            let due: Vec<_> = waiting
                .drain(..waiting.partition_point(|(at, _)| *at < end))
                .map(|(at, signal)| (at, Some(signal)))
                .collect();
            for (at, signal) in due.into_iter().chain([(end, None)]) {
                while let left @ 1e-9.. = at - position(&clock::read()) {
                    std::thread::sleep(Duration::from_secs_f64(left));
                }
                // The stamp is worked back from now, so that a late wake-up is no error.
                let now = clock::read();
                signal.into_iter().for_each(|signal| {
                    self.emit(signal, now.real.plus(at - position(&now)), start + elapsed)
                });
            }
        }
        Ok(())
    }

    fn emit(&mut self, signal: Signal, host: Stamp<Real>, unix: i64) {
        let unix = match signal {
            Signal::Edge => unix,
            Signal::Sample(unix) => unix,
            Signal::Bytes(mut bytes) => {
                if self
                    .receiver
                    .baud
                    .is_some_and(|baud| self.master.baud_rate().ok() != Some(baud))
                {
                    bytes
                        .iter_mut()
                        .for_each(|byte| *byte = byte.rotate_left(3) | 0x80);
                }
                // With nobody reading, bytes are lost, as they are on a wire.
                let _ = self.line.write(&bytes);
                return;
            }
        };
        let time = Stamp::from_parts(unix, 0);
        if let Some(segment) = &self.segment {
            return segment.put(zerocopy::transmute!(ShmRecord::new(host, time)));
        }
        let sample = SockSample::new(host, time);
        if self.socket.send(sample.as_bytes()).is_err() && self.connect() {
            let _ = self.socket.send(sample.as_bytes());
        }
    }
}
