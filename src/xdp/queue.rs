//! One queue's AF_XDP socket, with the flow control of `bpf/steering.h`.

use std::io;
use std::mem::offset_of;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Error, Result, anyhow};

use super::mode::{QueueLayout, READER_FRAMES};
use crate::protocol::kernel::Steering;
use crate::responder::BATCH;
use crate::sys::bpf::{MappedArray, Program};
use crate::sys::xsk::{Xsk, XskOptions};

/// The kernel frees a closed socket's queue, locked memory and huge pages a little later, so an
/// open is tried this often, with a pause between.
const OPEN_ATTEMPTS: u32 = 100;
const OPEN_PAUSE: Duration = Duration::from_millis(20);
/// How long a driver is given to find the fill ring empty after a bind.
const BIND_SETTLING: Duration = Duration::from_millis(2);

/// One queue's entry in the program's `steering` map.
#[derive(Clone)]
pub struct SteeringCounters {
    array: Arc<MappedArray>,
    offset: usize,
}

impl SteeringCounters {
    pub fn new(array: &Arc<MappedArray>, queue: u32) -> Self {
        Self {
            array: array.clone(),
            offset: queue as usize * size_of::<Steering>(),
        }
    }

    #[inline]
    pub fn steered(&self) -> u64 {
        self.array.read(self.offset + offset_of!(Steering, steered))
    }

    /// The packets that XDP has dropped because the reader withheld all the frames that it may.
    pub fn dropped(&self) -> u64 {
        self.array.read(self.offset + offset_of!(Steering, dropped))
    }

    #[inline]
    fn set_limit(&self, limit: u64) {
        self.array
            .write(self.offset + offset_of!(Steering, limit), &limit);
    }
}

pub enum OpenError {
    /// The driver would not bind in zero copy, and copy mode may work. This holds the reason.
    ZeroCopyRefused(String),
    Other(Error),
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

pub struct XdpQueue {
    pub socket: Xsk<BATCH>,
    pub layout: QueueLayout,
    /// Whether the socket has been set to prefer busy polling.
    pub busy_polls: bool,
    steering: SteeringCounters,
}

impl XdpQueue {
    /// Opens the socket. The program steers nothing to it until `start_steering`.
    pub fn open(
        interface: &str,
        number: u32,
        layout: QueueLayout,
        steering: SteeringCounters,
    ) -> Result<Self, OpenError> {
        let socket = open_socket(interface, number, layout.socket)?;
        if layout.socket.zero_copy {
            // xsk-rs binds before we can fill the ring, so the driver has found it empty, or soon
            // will. It then receives nothing, not even for the host, until it is woken.
            socket.wake_driver();
            sleep(BIND_SETTLING);
            socket.wake_driver();
        }
        Ok(Self {
            socket,
            layout,
            busy_polls: false,
            steering,
        })
    }

    #[inline]
    pub fn is_zero_copy(&self) -> bool {
        self.layout.socket.zero_copy
    }

    /// Has the kernel send what is queued. An error means that the socket is of no more use.
    #[inline]
    pub fn send(&mut self) -> io::Result<()> {
        self.socket.send()?;
        // With busy polling a send runs only the receive side's NAPI instance. Where transmitting
        // has one of its own, as on virtio-net, that must be woken apart.
        if self.busy_polls && self.is_zero_copy() && self.socket.waiting() > 0 {
            self.socket.wake_driver();
        }
        Ok(())
    }

    pub fn start_steering(&mut self, program: &Program, number: u32) -> Result<()> {
        self.grant_room();
        program.steer_queue_to(number, self.socket.as_fd())
    }

    /// Lets XDP steer as many more frames as we may still withhold from the driver.
    ///
    /// The limit is worked out afresh each time, so a frame that was lost between XDP and the ring
    /// costs no room for good.
    #[inline]
    pub fn grant_room(&mut self) {
        // Read first, so that a frame which arrives meanwhile is counted twice and not missed.
        let steered = self.steering.steered();
        let room = (READER_FRAMES as usize).saturating_sub(self.socket.frames_withheld());
        self.steering.set_limit(steered.wrapping_add(room as u64));
    }

    /// How many more frames may be sent before some have come back.
    #[inline]
    pub fn room_to_send(&self) -> usize {
        self.layout.send_limit.saturating_sub(self.socket.sending())
    }

    /// Does what must be done before the reader sleeps: retries what the kernel has not sent, takes
    /// back what it has, and wakes a driver that ran out of frames.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.socket.sending() > 0 && self.socket.waiting() > 0 {
            self.send()?;
        }
        self.socket.reclaim();
        self.grant_room();
        if self.socket.is_receiver_asleep() {
            self.socket.wake_driver();
        }
        Ok(())
    }
}

fn open_socket(interface: &str, queue: u32, options: XskOptions) -> Result<Xsk<BATCH>, OpenError> {
    let megabytes = ((options.receive_frames + options.spare_frames) * options.frame_size) >> 20;
    let mut attempts = 1;
    loop {
        let error = match Xsk::open(interface, queue, options) {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        let cause = match error.raw_os_error() {
            Some(libc::EBUSY) => anyhow!("another AF_XDP socket has this queue; stop its owner"),
            Some(libc::ENOBUFS) => anyhow!(
                "cannot lock an AF_XDP socket's memory ({error}); it needs CAP_IPC_LOCK, or {} MiB \
                 of lockable memory for each queue",
                megabytes + 1
            ),
            Some(libc::ENOMEM) | None if options.huge_pages => anyhow!(
                "there are too few huge pages ({error}); reserve {} for each queue with \
                 `sysctl vm.nr_hugepages`",
                megabytes.div_ceil(2)
            ),
            // These pass, as when the NIC is in the middle of a reset, and say nothing of the mode.
            Some(libc::ENETDOWN | libc::EAGAIN | libc::ENOMEM) => {
                Error::from(error).context("cannot open an AF_XDP socket")
            }
            code if options.zero_copy && code != Some(libc::ENODEV) => {
                let reason = format!("its driver refused zero-copy mode ({error})");
                return Err(OpenError::ZeroCopyRefused(reason));
            }
            _ => {
                let error = Error::from(error).context("cannot open an AF_XDP socket");
                return Err(OpenError::Other(error));
            }
        };
        if attempts == OPEN_ATTEMPTS {
            return Err(OpenError::Other(cause));
        }
        attempts += 1;
        sleep(OPEN_PAUSE);
    }
}
