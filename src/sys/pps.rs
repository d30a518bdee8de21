//! Linux's PPS devices.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nix::errno::Errno;
use nix::{request_code_read, request_code_readwrite, request_code_write};

use crate::time::{Real, Stamp};

const CAPTURE_BOTH: i32 = 0x03;

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Time {
    seconds: i64,
    nanos: i32,
    flags: u32,
}

#[derive(Default)]
#[repr(C)]
struct Parameters {
    version: i32,
    mode: i32,
    offsets: [Time; 2],
}

#[derive(Default)]
#[repr(C)]
struct Fetch {
    counts: [u32; 2],
    times: [Time; 2],
    mode: i32,
    timeout: Time,
}

// These numbers hold the size of a pointer, not that of the structure.
const POINTER: usize = size_of::<usize>();
nix::ioctl_read_bad!(
    get_parameters,
    request_code_read!(b'p', 0xa1, POINTER),
    Parameters
);
nix::ioctl_write_ptr_bad!(
    set_parameters,
    request_code_write!(b'p', 0xa2, POINTER),
    Parameters
);
nix::ioctl_read_bad!(get_abilities, request_code_read!(b'p', 0xa3, POINTER), i32);
nix::ioctl_readwrite_bad!(fetch, request_code_readwrite!(b'p', 0xa4, POINTER), Fetch);

pub struct PpsDevice {
    file: File,
    counts: [u32; 2],
}

impl PpsDevice {
    pub fn new(file: File) -> io::Result<Self> {
        let mut device = Self {
            file,
            counts: [0; 2],
        };
        device.counts = device.fetch(Duration::ZERO)?.counts;
        Ok(device)
    }

    /// Switches on both edges if they are not on already, which needs CAP_SYS_TIME.
    pub fn capture_both_edges(&self) -> io::Result<()> {
        let (fd, mut parameters, mut abilities) = (self.file.as_raw_fd(), Parameters::default(), 0);
        // SAFETY: each pointer is to a live value of the type that its ioctl takes.
        unsafe {
            get_parameters(fd, &mut parameters)?;
            get_abilities(fd, &mut abilities)?;
            if abilities & CAPTURE_BOTH != CAPTURE_BOTH {
                return Err(io::Error::other("the device captures only one edge"));
            } else if parameters.mode & CAPTURE_BOTH != CAPTURE_BOTH {
                parameters.mode |= CAPTURE_BOTH;
                set_parameters(fd, &parameters)?;
            }
        }
        Ok(())
    }

    fn fetch(&self, timeout: Duration) -> nix::Result<Fetch> {
        let timeout = Time {
            seconds: timeout.as_secs() as i64,
            nanos: timeout.subsec_nanos() as i32,
            flags: 0,
        };
        let mut record = Fetch {
            timeout,
            ..Fetch::default()
        };
        // SAFETY: the pointer is to a live record of the layout that the ioctl takes.
        unsafe { fetch(self.file.as_raw_fd(), &mut record) }?;
        Ok(record)
    }

    /// The assert and clear edges that are new, after waiting for one.
    pub fn edges(&mut self, timeout: Duration) -> io::Result<[Option<Stamp<Real>>; 2]> {
        // An edge that came between two calls ends no wait, so the device is asked once more.
        let record = match self.fetch(timeout) {
            // The kernel lets a removed device time out for ever; only its lost name shows it.
            Err(Errno::ETIMEDOUT) if self.file.metadata().is_ok_and(|node| node.nlink() == 0) => {
                Err(Errno::ENODEV)
            }
            Err(Errno::ETIMEDOUT | Errno::EINTR) => self.fetch(Duration::ZERO),
            other => other,
        }?;
        let before = std::mem::replace(&mut self.counts, record.counts);
        Ok([0, 1].map(|edge| {
            let Time { seconds, nanos, .. } = record.times[edge];
            (record.counts[edge] != before[edge]).then(|| Stamp::from_parts(seconds, nanos.into()))
        }))
    }
}
