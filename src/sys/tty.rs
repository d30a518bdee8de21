//! Serial ports, and the line discipline that makes a PPS device of their carrier line.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::termios::{self, ControlFlags, FlushArg, SetArg};
use serialport::TTYPort;

const N_PPS: i32 = 18;

nix::ioctl_write_ptr_bad!(set_discipline, libc::TIOCSETD, i32);
nix::ioctl_read_bad!(get_counts, libc::TIOCGICOUNT, [i32; 20]);

/// Makes a raw 8N1 port of an open tty. What it held is dropped, since its timing is unknown.
pub fn raw_port(file: File) -> io::Result<TTYPort> {
    let mut settings = termios::tcgetattr(&file)?;
    termios::cfmakeraw(&mut settings);
    settings
        .control_flags
        .insert(ControlFlags::CLOCAL | ControlFlags::CREAD);
    settings
        .control_flags
        .remove(ControlFlags::CRTSCTS | ControlFlags::CSTOPB);
    termios::tcsetattr(&file, SetArg::TCSANOW, &settings)?;
    termios::tcflush(&file, FlushArg::TCIFLUSH)?;
    // SAFETY: the descriptor is open, and passes from `file` to the port.
    let mut port = unsafe { TTYPort::from_raw_fd(file.into_raw_fd()) };
    // An exclusive claim would outlive a killed process on a pty, and shut its successor out.
    let _ = port.set_exclusive(false);
    Ok(port)
}

pub fn stamp_carrier(port: &TTYPort) -> io::Result<()> {
    // SAFETY: the pointer is to a live integer.
    unsafe { set_discipline(port.as_raw_fd(), &N_PPS) }?;
    Ok(())
}

/// How often the carrier line has changed, where the driver counts that.
pub fn carrier_changes(port: &TTYPort) -> Option<i32> {
    let mut counts = [0; 20];
    // SAFETY: the pointer is to a live array of the size that the ioctl writes.
    unsafe { get_counts(port.as_raw_fd(), &mut counts) }.ok()?;
    Some(counts[3])
}

/// For reading and writing without blocking. The port's own calls unblock every signal while they
/// wait, which would let SIGTERM kill the process.
pub fn plain_file(port: &TTYPort) -> io::Result<File> {
    // SAFETY: the port keeps its descriptor open while it is borrowed.
    let file =
        File::from(unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) }.try_clone_to_owned()?);
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(file)
}
