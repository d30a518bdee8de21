//! Serial ports, and the line discipline that makes a PPS device of their DCD (carrier) line.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, Flock, FlockArg, OFlag, fcntl};
use nix::sys::termios::{self, ControlFlags, FlushArg, SetArg};
use serialport::TTYPort;

/// The number of the PPS line discipline, from `linux/tty.h`.
const N_PPS: i32 = 18;

/// `struct serial_icounter_struct` of `linux/serial.h`: a port's counts of interrupts, by cause.
#[derive(Default)]
#[repr(C)]
struct SerialIcounter {
    cts: i32,
    dsr: i32,
    rng: i32,
    dcd: i32,
    rx: i32,
    tx: i32,
    frame: i32,
    overrun: i32,
    parity: i32,
    brk: i32,
    buf_overrun: i32,
    reserved: [i32; 9],
}

nix::ioctl_write_ptr_bad!(set_line_discipline, libc::TIOCSETD, i32);
nix::ioctl_read_bad!(get_window_size, libc::TIOCGWINSZ, libc::winsize);
nix::ioctl_read_bad!(get_exclusive, libc::TIOCGEXCL, i32);
nix::ioctl_read_bad!(get_interrupt_counts, libc::TIOCGICOUNT, SerialIcounter);

/// A terminal's columns and rows, if it knows them.
pub fn size(terminal: &impl AsRawFd) -> Option<(usize, usize)> {
    let mut size = libc::winsize {
        ws_row: 0,
        ws_col: 0,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    // SAFETY: the pointer is to a live value of the type that the ioctl writes.
    unsafe { get_window_size(terminal.as_raw_fd(), &mut size) }.ok()?;
    (size.ws_col > 0 && size.ws_row > 0).then_some((size.ws_col.into(), size.ws_row.into()))
}

fn is_exclusive(file: &File) -> bool {
    let mut is_exclusive = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { get_exclusive(file.as_raw_fd(), &mut is_exclusive) }.is_ok() && is_exclusive != 0
}

/// Whether another program has claimed the port: as exclusive, which root can open all the same, or
/// with a lock.
pub fn is_claimed(file: &File) -> bool {
    let is_locked = |copy| {
        let lock = Flock::lock(copy, FlockArg::LockExclusiveNonblock);
        matches!(lock, Err((_, Errno::EWOULDBLOCK)))
    };
    is_exclusive(file) || file.try_clone().is_ok_and(is_locked)
}

/// Makes a raw 8N1 port of an open tty. Buffered input is dropped, since nobody knows when it came.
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
    let was_exclusive = is_exclusive(&file);
    // SAFETY: the descriptor is open, and passes from `file` to the port.
    let mut port = unsafe { TTYPort::from_raw_fd(file.into_raw_fd()) };
    // An exclusive claim would outlive a killed process on a pty, and shut its successor out.
    if !was_exclusive {
        let _ = port.set_exclusive(false);
    }
    Ok(port)
}

/// Has the kernel timestamp the edges on DCD, which it reports through a new `/dev/ppsN`.
pub fn timestamp_dcd(port: &TTYPort) -> io::Result<()> {
    // SAFETY: the pointer is to a live integer.
    unsafe { set_line_discipline(port.as_raw_fd(), &N_PPS) }?;
    Ok(())
}

/// How many times DCD has changed, where the driver counts that.
pub fn dcd_changes(port: &TTYPort) -> Option<i32> {
    let mut counts = SerialIcounter::default();
    // SAFETY: the pointer is to a live value of the type that the ioctl writes.
    unsafe { get_interrupt_counts(port.as_raw_fd(), &mut counts) }.ok()?;
    Some(counts.dcd)
}

/// A second handle on the port, for non-blocking reads and writes. `TTYPort`'s own calls unblock
/// every signal while they wait, which would let SIGTERM kill the process.
pub fn nonblocking_file(port: &TTYPort) -> io::Result<File> {
    // SAFETY: the port keeps its descriptor open while it is borrowed.
    let descriptor = unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) };
    let file = File::from(descriptor.try_clone_to_owned()?);
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(file)
}
