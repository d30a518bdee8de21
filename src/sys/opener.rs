//! Opens the configured files and devices after root has been given up.
//!
//! A small process, forked at start-up, keeps the right to open just those paths and hands back
//! descriptors. So a root-only key can be reloaded, and a receiver reopened, by a server that
//! itself has no such right.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use caps::Capability;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
};
use nix::unistd::ForkResult;

use super::privileges::{self, Account};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Read,
    ReadWrite,
}

/// The default has no helper, and opens what the process itself may.
#[derive(Default)]
pub struct Opener(Option<Mutex<OwnedFd>>);

/// Without blocking, so that neither a FIFO nor a modem line can hang the caller.
fn open_directly(path: &Path, access: Access) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .write(access == Access::ReadWrite)
        .custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK)
        .open(path)
}

impl Opener {
    /// To be called while the process has one thread.
    pub fn with_helper(account: &Account, allowed: &[(PathBuf, Access)]) -> Result<Self> {
        let (ours, theirs) = socket::socketpair(
            AddressFamily::Unix,
            SockType::SeqPacket,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        // SAFETY: with one thread, no lock can be held across the fork.
        if let ForkResult::Parent { .. } = unsafe { nix::unistd::fork() }? {
            return Ok(Self(Some(Mutex::new(ours))));
        }
        drop(ours);
        let outcome = serve(&theirs, account, allowed);
        // SAFETY: ends the helper without running the parent's destructors.
        unsafe { libc::_exit(outcome.is_err().into()) }
    }

    pub fn open(&self, path: &Path, access: Access) -> io::Result<File> {
        match (open_directly(path, access), &self.0) {
            (Err(error), Some(helper)) if error.kind() == io::ErrorKind::PermissionDenied => ask(
                &helper.lock().unwrap_or_else(PoisonError::into_inner),
                path,
                access,
            ),
            (result, _) => result,
        }
    }
}

fn ask(helper: &OwnedFd, path: &Path, access: Access) -> io::Result<File> {
    socket::send(
        helper.as_raw_fd(),
        &[&[access as u8], path.as_os_str().as_bytes()].concat(),
        MsgFlags::MSG_NOSIGNAL,
    )?;
    let (mut code, mut control) = (libc::EACCES.to_ne_bytes(), nix::cmsg_space!(RawFd));
    let mut buffers = [IoSliceMut::new(&mut code)];
    let message = socket::recvmsg::<()>(
        helper.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    if let Some(ControlMessageOwned::ScmRights(fds)) = message.cmsgs()?.next()
        && let [fd] = fds[..]
    {
        // SAFETY: the kernel has just given us this descriptor.
        return Ok(unsafe { File::from_raw_fd(fd) });
    }
    Err(io::Error::from_raw_os_error(i32::from_ne_bytes(code)))
}

/// Returns when the server has gone.
fn serve(server: &OwnedFd, account: &Account, allowed: &[(PathBuf, Access)]) -> Result<()> {
    nix::sys::prctl::set_name(c"tockd-opener")?;
    account.assume()?;
    let writes = allowed
        .iter()
        .any(|(_, access)| *access == Access::ReadWrite);
    privileges::keep_only(&[if writes {
        Capability::CAP_DAC_OVERRIDE
    } else {
        Capability::CAP_DAC_READ_SEARCH
    }])?;
    super::seccomp::confine_opener()?;
    let mut request = [0; 4097];
    loop {
        let length = socket::recv(server.as_raw_fd(), &mut request, MsgFlags::empty())?;
        let Some((&mode, path)) = request[..length].split_first() else {
            return Ok(());
        };
        let access = if mode == Access::Read as u8 {
            Access::Read
        } else {
            Access::ReadWrite
        };
        // A carrier line's PPS device gets a new number each time that it is made.
        let is_pps = access == Access::Read
            && path
                .strip_prefix(b"/dev/pps")
                .is_some_and(|number| number.iter().all(u8::is_ascii_digit));
        let path = Path::new(OsStr::from_bytes(path));
        let is_allowed = is_pps
            || allowed
                .iter()
                .any(|(known, granted)| known == path && *granted == access);
        let opened = if is_allowed {
            open_directly(path, access)
        } else {
            Err(io::ErrorKind::PermissionDenied.into())
        };
        let code = opened
            .as_ref()
            .map_or_else(|error| error.raw_os_error().unwrap_or(libc::EACCES), |_| 0);
        let fds: Vec<_> = opened.iter().map(File::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        socket::sendmsg::<()>(
            server.as_raw_fd(),
            &[IoSlice::new(&code.to_ne_bytes())],
            &rights[..fds.len()],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?;
    }
}
