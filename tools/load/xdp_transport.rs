//! Sends and receives at a set rate through AF_XDP.

use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};

use super::link::{Attached, Link};
use super::transport::Transport;
use crate::client::ProbeEvent;
use crate::config::ZeroCopy;
use crate::protocol::frame::{Layout, address_from_bits};
use crate::protocol::kernel::MAX_QUEUES;
use crate::responder::BATCH;
use crate::sys::clock;
use crate::xdp::attach::attach_anew;
use crate::xdp::mode::{QueueLayout, XdpMode};
use crate::xdp::queue::{OpenError, SteeringCounters, XdpQueue};

/// The frames that the first queue keeps for requests.
const REQUEST_FRAMES: u32 = 1024;

pub struct XdpTransport {
    link: Link,
    /// One on each receive queue. The first also sends.
    queues: Vec<XdpQueue>,
    steering: Vec<SteeringCounters>,
    frame: Vec<u8>,
    queued: u64,
    /// Dropped last, so that the program stays attached while the sockets close.
    _attached: Attached,
}

impl XdpTransport {
    pub fn open(link: Link, zero_copy: ZeroCopy) -> Result<Self> {
        let mut attached = link.attach("collect", &link.state(), zero_copy)?;
        let array = Arc::new(attached.program.map_array("steering")?);
        let name = &link.nic.name;
        let count = attached.facts.queues.receive.min(MAX_QUEUES);
        let steering: Vec<_> = (0..count)
            .map(|number| SteeringCounters::new(&array, number))
            .collect();
        let mut queues = Vec::new();
        while queues.len() < steering.len() {
            let number = queues.len() as u32;
            let choice = attached.choice();
            ensure!(
                zero_copy != ZeroCopy::On || choice.mode == XdpMode::ZeroCopy,
                "{name}: --zero-copy is on, but {}",
                choice.reason().unwrap_or_default()
            );
            // A reply can come by a queue that cannot send, and there only copy mode binds.
            let mut layout = if number < choice.queues {
                choice.layout
            } else {
                QueueLayout::copying(false)
            };
            if number == 0 {
                layout.socket.spare_frames = REQUEST_FRAMES;
            }
            match XdpQueue::open(name, number, layout, steering[queues.len()].clone()) {
                Ok(mut queue) => {
                    queue.start_steering(&attached.program, number)?;
                    queues.push(queue);
                }
                Err(OpenError::ZeroCopyRefused(reason)) => {
                    attached.refusals.zero_copy = Some(reason);
                }
                Err(OpenError::Other(error)) => {
                    return Err(anyhow!("{name} queue {number}: {error:#}"));
                }
            }
        }
        if attached.choice().layout.needs_new_attach {
            attach_anew(&mut attached.program, link.nic.index)?;
        }
        // Every receive queue is bound here, so only the mode and its own reason are news.
        let choice = attached.choice();
        let reason = choice.reasons.first();
        match reason.filter(|_| choice.mode != XdpMode::ZeroCopy) {
            Some(reason) => log::info!("{name}: AF_XDP in {} mode: {reason}", choice.mode.name()),
            None => log::info!("{name}: AF_XDP in {} mode", choice.mode.name()),
        }
        link.wait_for_carrier()?;
        Ok(Self {
            link,
            queues,
            steering,
            frame: Vec::new(),
            queued: 0,
            _attached: attached,
        })
    }
}

impl Transport for XdpTransport {
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]) {
        let sender = &mut self.queues[0];
        if sender.room_to_send() > 0 {
            self.link.build(&mut self.frame, source, packet);
            self.queued += u64::from(sender.socket.originate(&self.frame));
        }
    }

    fn flush(&mut self) -> Result<u64> {
        for queue in &mut self.queues {
            queue.flush()?;
        }
        Ok(std::mem::take(&mut self.queued))
    }

    fn drain(&mut self, hear: &mut dyn FnMut(ProbeEvent<'_>)) -> Result<()> {
        for queue in &mut self.queues {
            while let count @ 1.. = queue.socket.receive(BATCH) {
                let at = clock::real();
                for frame in &queue.socket.frames()[..count] {
                    let layout = Layout::parse(frame)
                        .filter(|layout| layout.has_valid_checksums(frame))
                        .unwrap_or_default();
                    hear(ProbeEvent::Reply {
                        packet: &frame[layout.payload()],
                        at,
                        to: address_from_bits(layout.addresses.destination),
                    });
                }
                queue.socket.release(&[0; BATCH]);
                queue.grant_room();
            }
        }
        Ok(())
    }

    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.queues
            .iter()
            .map(|queue| queue.socket.as_fd())
            .collect()
    }
}

impl Drop for XdpTransport {
    /// Loss that is the generator's own must not be laid at the server's door in silence.
    fn drop(&mut self) {
        let dropped: u64 = self.steering.iter().map(SteeringCounters::dropped).sum();
        if dropped > 0 {
            log::warn!(
                "{dropped} replies came faster than the generator could read them, and count as \
                 lost"
            );
        }
        let statistics = self.queues[0].socket.statistics().unwrap_or_default();
        let unsent = statistics.waiting + statistics.refused;
        if unsent > 0 {
            log::warn!(
                "the driver did not send {unsent} requests, which count as lost; try \
                 --zero-copy off"
            );
        }
    }
}
