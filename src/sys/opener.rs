//! Opens the configured files and devices after root has been given up.
//!
//! A small helper process, forked at start-up, keeps the right to open just those paths and hands
//! back descriptors. So a root-only key can be reloaded, and a receiver reopened, by a server that
//! itself has no such right.
//!
//! A request is one byte of `Access` followed by the path. The response is an `errno`, or zero with
//! the descriptor attached as `SCM_RIGHTS`.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use caps::Capability;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
};
use nix::unistd::ForkResult;

use super::privileges::{self, Account};

const MAX_REQUEST: usize = 1 + libc::PATH_MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Read,
    ReadWrite,
}

/// Opens files. The default `Opener` has no helper, and opens only what the process itself may.
#[derive(Default)]
pub struct Opener {
    /// The socket to the helper. The lock keeps each response with its request.
    helper: Option<Mutex<OwnedFd>>,
}

impl Opener {
    /// Forks a helper that runs as `account` and opens the `allowed` paths. This must be called
    /// while the process has one thread.
    pub fn with_helper(account: &Account, allowed: &[(PathBuf, Access)]) -> Result<Self> {
        let (server_end, helper_end) = socket::socketpair(
            AddressFamily::Unix,
            SockType::SeqPacket,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        // SAFETY: with one thread, no lock can be held across the fork.
        if let ForkResult::Parent { .. } = unsafe { nix::unistd::fork() }? {
            return Ok(Self {
                helper: Some(Mutex::new(server_end)),
            });
        }
        drop(server_end);
        let outcome = run_helper(&helper_end, account, allowed);
        // SAFETY: `_exit` takes no pointer. It ends the helper without the parent's destructors.
        unsafe { libc::_exit(outcome.is_err().into()) }
    }

    /// Whether there was a helper and it has ended. It never writes unasked, so a socket that is
    /// readable between requests has been closed.
    pub fn has_helper_ended(&self) -> bool {
        let helper = self
            .helper
            .as_ref()
            .and_then(|helper| helper.try_lock().ok());
        helper.is_some_and(|helper| super::wait_readable(helper.as_fd(), Duration::ZERO))
    }

    /// Opens `path` in non-blocking mode. The helper is asked only if permission is denied.
    pub fn open(&self, path: &Path, access: Access) -> io::Result<File> {
        let opened = open_directly(path, access);
        if let Err(error) = &opened
            && error.kind() == io::ErrorKind::PermissionDenied
            && let Some(helper) = &self.helper
        {
            let helper = helper.lock().unwrap_or_else(PoisonError::into_inner);
            return ask_helper(&helper, path, access);
        }
        opened
    }
}

/// Opens `path` without blocking, so that neither a FIFO nor a modem line can hang the caller.
fn open_directly(path: &Path, access: Access) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .write(access == Access::ReadWrite)
        .custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK)
        .open(path)
}

fn ask_helper(helper: &OwnedFd, path: &Path, access: Access) -> io::Result<File> {
    let request = [&[access as u8], path.as_os_str().as_bytes()].concat();
    socket::send(helper.as_raw_fd(), &request, MsgFlags::MSG_NOSIGNAL)?;

    // If the helper has gone, nothing overwrites this and the denial stands.
    let mut errno = libc::EACCES.to_ne_bytes();
    let mut control = nix::cmsg_space!(RawFd);
    let mut buffers = [IoSliceMut::new(&mut errno)];
    let response = socket::recvmsg::<()>(
        helper.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    if let Some(ControlMessageOwned::ScmRights(fds)) = response.cmsgs()?.next()
        && let [fd] = fds[..]
    {
        // SAFETY: the kernel has just given us this descriptor.
        return Ok(unsafe { File::from_raw_fd(fd) });
    }
    Err(io::Error::from_raw_os_error(i32::from_ne_bytes(errno)))
}

/// The helper's main loop. It returns when the server has gone.
fn run_helper(server: &OwnedFd, account: &Account, allowed: &[(PathBuf, Access)]) -> Result<()> {
    confine_helper(account, allowed)?;
    let mut request = [0; MAX_REQUEST];
    loop {
        let length = socket::recv(server.as_raw_fd(), &mut request, MsgFlags::empty())?;
        let Some((&access_byte, path)) = request[..length].split_first() else {
            return Ok(());
        };
        let access = if access_byte == Access::Read as u8 {
            Access::Read
        } else {
            Access::ReadWrite
        };
        let path = Path::new(OsStr::from_bytes(path));
        let opened = if is_allowed(path, access, allowed) {
            open_directly(path, access)
        } else {
            Err(io::ErrorKind::PermissionDenied.into())
        };
        send_response(server, &opened)?;
    }
}

/// Leaves the helper with the one capability that it needs to get past file permissions.
fn confine_helper(account: &Account, allowed: &[(PathBuf, Access)]) -> Result<()> {
    nix::sys::prctl::set_name(c"tockd-opener")?;
    account.switch_to()?;
    let needs_to_write = allowed
        .iter()
        .any(|(_, access)| *access == Access::ReadWrite);
    let capability = if needs_to_write {
        Capability::CAP_DAC_OVERRIDE
    } else {
        Capability::CAP_DAC_READ_SEARCH
    };
    privileges::keep_only(&[capability])?;
    super::seccomp::confine_opener()?;
    Ok(())
}

fn is_allowed(path: &Path, access: Access, allowed: &[(PathBuf, Access)]) -> bool {
    // Any PPS device may be read, since that of a DCD line gets a new number each time it is made.
    if access == Access::Read && is_pps_device(path) {
        return true;
    }
    allowed
        .iter()
        .any(|(known, granted)| known == path && *granted == access)
}

fn is_pps_device(path: &Path) -> bool {
    let number = path.as_os_str().as_bytes().strip_prefix(b"/dev/pps");
    number.is_some_and(|number| number.iter().all(u8::is_ascii_digit))
}

fn send_response(server: &OwnedFd, opened: &io::Result<File>) -> nix::Result<()> {
    let send = |errno: i32, control: &[ControlMessage<'_>]| {
        socket::sendmsg::<()>(
            server.as_raw_fd(),
            &[IoSlice::new(&errno.to_ne_bytes())],
            control,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
    };
    match opened {
        Ok(file) => send(0, &[ControlMessage::ScmRights(&[file.as_raw_fd()])])?,
        Err(error) => send(error.raw_os_error().unwrap_or(libc::EACCES), &[])?,
    };
    Ok(())
}
