//! How requests are sent and replies received at a set rate, and the way by a UDP socket.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Result, bail};
use nix::errno::Errno;

use super::Options;
use crate::client::{Probe, ProbeEvent};
use crate::responder::BATCH;
use crate::sys::datagrams::{Route, TxTimestamps};
use crate::sys::udp;

/// Above this rate, timestamping each departure would cost more than it is worth.
const MAX_TIMESTAMPED_RATE: u32 = 20_000;

pub trait Transport {
    /// Queues a request. At most `BATCH` may be queued between flushes.
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]);

    /// Sends what is queued, and gives how many of them left.
    fn flush(&mut self) -> Result<u64>;

    /// Passes on what has arrived, without waiting. A damaged frame counts as an empty reply.
    fn drain(&mut self, handle: &mut dyn FnMut(ProbeEvent<'_>)) -> Result<()>;

    /// The descriptors that become readable when there is something to drain.
    fn fds(&self) -> Vec<BorrowedFd<'_>>;
}

pub struct Socket {
    probe: Probe,
    route: Route,
    queued: u64,
}

impl Socket {
    pub fn open(server: SocketAddr, options: &Options) -> Result<Self> {
        let socket = udp::bind(udp::wildcard_for(server), false)?;
        let tuning = socket2::SockRef::from(&socket);
        tuning.set_recv_buffer_size(1 << 24)?;
        if server.is_ipv6() {
            tuning.set_freebind_v6(true)?;
        }
        let departure = if options.peak_rate() <= MAX_TIMESTAMPED_RATE {
            TxTimestamps::Software
        } else {
            TxTimestamps::Unstamped
        };
        Ok(Self {
            probe: Probe::over(socket, server, BATCH),
            route: Route {
                departure,
                ..Route::to(server)
            },
            queued: 0,
        })
    }
}

impl Transport for Socket {
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]) {
        self.queued += 1;
        self.probe.datagrams.queue_copy(
            packet,
            &Route {
                source,
                ..self.route
            },
        );
    }

    fn flush(&mut self) -> Result<u64> {
        let queued = std::mem::take(&mut self.queued);
        let mut sent = queued;
        let mut unroutable = 0;
        self.probe.datagrams.send(&self.probe.socket, |_, error| {
            sent -= 1;
            unroutable += u64::from(error == Errno::ENETUNREACH);
        });
        if queued > 0 && unroutable == queued {
            bail!(
                "there is no route to {}; --from needs its prefix to be local, as by \
                 `ip route add local PREFIX dev lo`",
                self.route.peer
            );
        }
        Ok(sent)
    }

    fn drain(&mut self, handle: &mut dyn FnMut(ProbeEvent<'_>)) -> Result<()> {
        // Two batches are read for each one that is sent, so that a backlog shrinks.
        self.probe.drain(handle)?;
        Ok(self.probe.drain(handle)?)
    }

    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.probe.socket.as_fd()]
    }
}
