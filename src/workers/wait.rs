//! How an idle AF_XDP worker sleeps until a request comes.
//!
//! Each time the kernel polls a zero-copy socket it raises that queue's interrupt (`xsk_poll` in
//! net/xdp/xsk.c). `poll` does so for every socket, twice for each sleep; edge-triggered epoll does
//! so only for the one that has woken us. But epoll costs a callback for every delivery, which in
//! copy mode can be for every packet. So each is used where it is cheaper.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use crate::responder::BATCH;

pub enum Waiter {
    Poll(Vec<OwnedFd>),
    Epoll(Epoll),
}

impl Waiter {
    pub fn new(sockets: &[BorrowedFd<'_>], has_zero_copy: bool) -> Result<Self> {
        if !has_zero_copy && sockets.len() <= BATCH {
            let copies = sockets.iter().map(BorrowedFd::try_clone_to_owned);
            return Ok(Self::Poll(copies.collect::<Result<_, _>>()?));
        }
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for socket in sockets {
            let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
            epoll.add(socket, event)?;
        }
        Ok(Self::Epoll(epoll))
    }

    /// Sleeps for at most `millis`. It may miss a request that came before the caller last found
    /// the rings empty, and none that came after.
    pub fn wait(&self, millis: u16) {
        match self {
            Self::Poll(sockets) => {
                let Some(first) = sockets.first() else {
                    let _ = poll(&mut [], millis);
                    return;
                };
                // The list is on the stack, since the packet path does not allocate.
                let mut fds: [_; BATCH] = std::array::from_fn(|index| {
                    let socket = sockets.get(index).unwrap_or(first);
                    PollFd::new(socket.as_fd(), PollFlags::POLLIN)
                });
                let _ = poll(&mut fds[..sockets.len()], millis);
            }
            Self::Epoll(epoll) => {
                let _ = epoll.wait(&mut [EpollEvent::empty(); BATCH], millis);
            }
        }
    }
}
