//! The line on which a receiver's timecode comes: a serial port, or a device such as `/dev/gnss0`
//! that gives the same bytes and has no speed to set.

use std::fs::File;
use std::io::{ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serialport::{SerialPort, TTYPort};

use crate::host::files::{self, Unavailable};
use crate::host::{holders, sysfs};
use crate::refclock::baud::BaudSearch;
use crate::refclock::{Message, Timecode};
use crate::sources::feed::READ_TIMEOUT;
use crate::sys::opener::{Access, Opener};
use crate::sys::{clock, tty, wait_readable};
use crate::time::{Raw, Stamp};

const READ_BUFFER: usize = 4096;
const HUNG_UP: &str = "the device hung up or was unplugged";

/// Opens a receiver's device, unless another program is using it. Two readers would each get part
/// of the bytes, and a search for the baud rate would cut the other off.
pub fn open_unless_in_use(opener: &Opener, path: &Path) -> Result<File> {
    let opened = files::open(opener, path, Access::ReadWrite);
    let is_line = |file: &File| file.is_terminal() || sysfs::is_device_of(path, "gnss");
    if opened.as_ref().is_ok_and(|file| !is_line(file)) {
        return opened;
    }
    let mut holders = holders::of(path);
    let is_claimed = opened.as_ref().is_ok_and(tty::is_claimed);
    if holders.iter().any(|holder| !holder.is_bystander) {
        holders.retain(|holder| !holder.is_bystander);
    } else if !is_claimed {
        return opened;
    }
    let user = holders.first().map_or("another program".into(), |holder| {
        format!("{} (process {})", holder.name, holder.pid)
    });
    bail!(Unavailable(format!(
        "{} is in use by {user}; stop it, or take the time from gpsd with shm: or sock:",
        path.display()
    )))
}

/// Checks that the device is free and is a line, without changing its settings.
pub fn verify(path: &Path, needs_tty: bool) -> Result<()> {
    let file = open_unless_in_use(&Opener::default(), path)?;
    ensure!(
        file.is_terminal() || (!needs_tty && has_no_speed(&file, path)),
        "{} is not a serial port; `tockd decode` reads a capture",
        path.display()
    );
    Ok(())
}

fn has_no_speed(file: &File, path: &Path) -> bool {
    is_fifo(file) || sysfs::is_device_of(path, "gnss")
}

fn is_fifo(file: &File) -> bool {
    file.metadata()
        .is_ok_and(|metadata| metadata.file_type().is_fifo())
}

/// An open line, which tries baud rates in turn unless it is given one.
pub struct SerialLine {
    /// `None` if the device is not a tty.
    port: Option<TTYPort>,
    /// The same device, for non-blocking reads and writes.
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
    /// `file` is the open device at `path`.
    pub fn new(
        file: File,
        path: &Path,
        timecode: Timecode,
        fixed_baud: Option<u32>,
    ) -> Result<Self> {
        let search = BaudSearch::new(timecode, clock::raw());
        let baud = fixed_baud.unwrap_or(search.rate());
        let (port, file) = if has_no_speed(&file, path) {
            discard_waiting_bytes(&file);
            (None, file)
        } else {
            let port = raw_port(file, path, baud)?;
            let file = tty::nonblocking_file(&port)?;
            (Some(port), file)
        };
        Ok(Self {
            port,
            file,
            search,
            is_baud_fixed: fixed_baud.is_some(),
            baud,
        })
    }

    /// The port's speed, or `None` if the device is not a tty.
    pub fn baud(&self) -> Option<u32> {
        self.port.as_ref().map(|_| self.baud)
    }

    /// Whether messages are decoding, and so the speed is right.
    pub fn is_understood(&self) -> bool {
        self.search.is_found()
    }

    /// Has the kernel make a PPS device of the port's DCD line.
    pub fn timestamp_dcd(&self) -> Result<()> {
        let port = self
            .port
            .as_ref()
            .context("it is not a tty, so it has none")?;
        tty::timestamp_dcd(port).context("run `modprobe pps_ldisc`")
    }

    /// A request that does not get through is simply made again later.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.file.write(bytes);
    }

    /// Ends the search at the present baud rate.
    pub fn fix_baud(&mut self) {
        self.is_baud_fixed = true;
    }

    /// The kernel's running count of DCD transitions, if the port's driver keeps one.
    pub fn dcd_transitions(&self) -> Option<i32> {
        tty::dcd_changes(self.port.as_ref()?)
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
        if let Some(port) = &mut self.port
            && !self.is_baud_fixed
            && self.baud != self.search.rate()
        {
            self.baud = self.search.rate();
            // A rate that the port lacks yields no messages, and the search moves on.
            let _ = port.set_baud_rate(self.baud);
        }
        Ok(Chunk {
            at,
            bytes,
            messages,
        })
    }
}

fn raw_port(file: File, path: &Path, baud: u32) -> Result<TTYPort> {
    let mut port = tty::raw_port(file).map_err(|error| {
        anyhow!(
            "{} is not a serial port: {error}; `tockd decode` reads a capture",
            path.display()
        )
    })?;
    port.set_baud_rate(baud)
        .with_context(|| format!("{} cannot run at {baud} baud", path.display()))?;
    Ok(port)
}

/// Nobody knows when the bytes came that a device has kept from before it was opened.
fn discard_waiting_bytes(mut file: &File) {
    /// This is as much as a pipe holds.
    const MAX_WAITING: usize = 1 << 16;
    let _ = file.read(&mut vec![0; MAX_WAITING]);
}
