//! Linux's PPS devices, `/dev/ppsN`, which timestamp the edges of a pulse.
//!
//! The structures and ioctls are those of `linux/pps.h`, which libc lacks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nix::errno::Errno;
use nix::{request_code_read, request_code_readwrite, request_code_write};

use crate::time::{Real, Stamp};

const PPS_CAPTUREBOTH: i32 = 0x03;

/// `struct pps_ktime`
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct PpsKtime {
    sec: i64,
    nsec: i32,
    flags: u32,
}

impl PpsKtime {
    fn to_stamp(self) -> Stamp<Real> {
        Stamp::from_parts(self.sec, self.nsec.into())
    }
}

/// `struct pps_kparams`
#[derive(Default)]
#[repr(C)]
struct PpsKparams {
    api_version: i32,
    mode: i32,
    assert_off_tu: PpsKtime,
    clear_off_tu: PpsKtime,
}

/// `struct pps_kinfo`: the count of each kind of edge, and the time of the latest.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct PpsKinfo {
    assert_sequence: u32,
    clear_sequence: u32,
    assert_tu: PpsKtime,
    clear_tu: PpsKtime,
    current_mode: i32,
}

/// `struct pps_fdata`
#[repr(C)]
struct PpsFdata {
    info: PpsKinfo,
    timeout: PpsKtime,
}

/// The header builds its ioctl numbers from the size of a pointer, not that of the structure.
const ARGUMENT_SIZE: usize = size_of::<usize>();
const PPS_GETPARAMS: libc::Ioctl = request_code_read!(b'p', 0xa1, ARGUMENT_SIZE);
const PPS_SETPARAMS: libc::Ioctl = request_code_write!(b'p', 0xa2, ARGUMENT_SIZE);
const PPS_GETCAP: libc::Ioctl = request_code_read!(b'p', 0xa3, ARGUMENT_SIZE);
const PPS_FETCH: libc::Ioctl = request_code_readwrite!(b'p', 0xa4, ARGUMENT_SIZE);

nix::ioctl_read_bad!(pps_getparams, PPS_GETPARAMS, PpsKparams);
nix::ioctl_write_ptr_bad!(pps_setparams, PPS_SETPARAMS, PpsKparams);
nix::ioctl_read_bad!(pps_getcap, PPS_GETCAP, i32);
nix::ioctl_readwrite_bad!(pps_fetch, PPS_FETCH, PpsFdata);

pub struct PpsDevice {
    file: File,
    /// The previous reading, whose sequence numbers tell which edges are new.
    previous: PpsKinfo,
}

impl PpsDevice {
    /// Fails if `file` is not a PPS device. Edges from before this call are never reported.
    pub fn new(file: File) -> io::Result<Self> {
        let previous = fetch(&file, Duration::ZERO)?;
        Ok(Self { file, previous })
    }

    pub fn can_capture_both_edges(&self) -> io::Result<bool> {
        let mut capabilities = 0;
        // SAFETY: the pointer is to a live value of the type that the ioctl writes.
        unsafe { pps_getcap(self.file.as_raw_fd(), &mut capabilities) }?;
        Ok(capabilities & PPS_CAPTUREBOTH == PPS_CAPTUREBOTH)
    }

    /// Has the device capture both edges. That needs CAP_SYS_TIME, unless it does so already.
    pub fn capture_both_edges(&self) -> io::Result<()> {
        let fd = self.file.as_raw_fd();
        let mut parameters = PpsKparams::default();
        // SAFETY: the pointer is to a live value of the type that the ioctl writes.
        unsafe { pps_getparams(fd, &mut parameters) }?;
        if parameters.mode & PPS_CAPTUREBOTH != PPS_CAPTUREBOTH {
            parameters.mode |= PPS_CAPTUREBOTH;
            // SAFETY: the pointer is to a live value of the type that the ioctl reads.
            unsafe { pps_setparams(fd, &parameters) }?;
        }
        Ok(())
    }

    /// Waits up to `timeout` for an edge. Returns the times of the assert and the clear edge, in
    /// that order, each only if it is new since the last call.
    pub fn edges(&mut self, timeout: Duration) -> io::Result<[Option<Stamp<Real>>; 2]> {
        let latest = match fetch(&self.file, timeout) {
            Err(Errno::ETIMEDOUT) if self.is_removed() => Err(Errno::ENODEV),
            // An edge that came between two calls ends no wait, so the device is asked once more.
            Err(Errno::ETIMEDOUT | Errno::EINTR) => fetch(&self.file, Duration::ZERO),
            other => other,
        }?;
        let has_new_assert = latest.assert_sequence != self.previous.assert_sequence;
        let has_new_clear = latest.clear_sequence != self.previous.clear_sequence;
        self.previous = latest;
        Ok([
            has_new_assert.then(|| latest.assert_tu.to_stamp()),
            has_new_clear.then(|| latest.clear_tu.to_stamp()),
        ])
    }

    /// The kernel lets a removed device time out for ever. Only its unlinked node gives it away.
    fn is_removed(&self) -> bool {
        self.file.metadata().is_ok_and(|node| node.nlink() == 0)
    }
}

/// Reads the device's state after its next edge, or at once if `timeout` is zero.
fn fetch(device: &File, timeout: Duration) -> nix::Result<PpsKinfo> {
    let mut data = PpsFdata {
        info: PpsKinfo::default(),
        timeout: PpsKtime {
            sec: timeout.as_secs() as i64,
            nsec: timeout.subsec_nanos() as i32,
            flags: 0,
        },
    };
    // SAFETY: the pointer is to a live value of the type that the ioctl takes.
    unsafe { pps_fetch(device.as_raw_fd(), &mut data) }?;
    Ok(data.info)
}
