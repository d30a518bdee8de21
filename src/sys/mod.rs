//! System calls, ioctls and rings: the only `unsafe` code.
#![allow(unsafe_code)]

pub mod bpf;
pub mod cache;
pub mod clock;
pub mod datagrams;
mod fill_order;
pub mod netlink;
pub mod nic;
pub mod opener;
pub mod pps;
pub mod privileges;
pub mod ptp;
pub mod seccomp;
pub mod shm;
pub mod tty;
pub mod udp;
pub mod xsk;

use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout};

/// Whether anything happened on `fd` within `timeout`.
pub fn wait_readable(fd: BorrowedFd<'_>, timeout: Duration) -> bool {
    let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
    nix::poll::poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], timeout).is_ok_and(|ready| ready > 0)
}

/// A value made of bytes from the kernel's random number generator.
pub fn random<T: zerocopy::FromBytes + zerocopy::IntoBytes>() -> anyhow::Result<T> {
    let mut value = T::new_zeroed();
    getrandom::fill(value.as_mut_bytes())
        .map_err(|error| anyhow::anyhow!("the kernel gave no random bytes: {error}"))?;
    Ok(value)
}

/// Lowers the calling thread's priority, so that it yields to the workers.
pub fn lower_priority() {
    // SAFETY: `nice` takes no pointer, and on Linux it affects only this thread.
    unsafe { libc::nice(10) };
}
