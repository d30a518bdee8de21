//! One AF_XDP socket with its own frames.
//!
//! Every frame is in exactly one place: lent to the kernel to receive into, in the batch in
//! hand, lent to the kernel to send, or spare. That is what makes the calls below sound.

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::cache::prefetch;

/// Each ring can hold every frame, so putting a frame on one never fails.
const FRAMES: u32 = 2048;
const FRAME_SIZE: u32 = 2048;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub zero_copy: bool,
    pub huge_pages: bool,
    /// Keeps half of the frames for packets of our own making.
    pub originates: bool,
}

/// The kernel's account of a socket.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// Requests that found no room.
    pub dropped: u64,
    pub invalid_descriptors: u64,
    /// Frames handed over to be sent that have not come back.
    pub sending: u64,
}

pub struct Xsk<const BATCH: usize> {
    receive: RxQueue,
    transmit: TxQueue,
    fill: FillQueue,
    completed: CompQueue,
    umem: Umem,
    batch: [FrameDesc; BATCH],
    held: usize,
    sending: usize,
    spare: Option<Vec<FrameDesc>>,
}

/// xsk-rs wraps the system's error, which is what callers need to see.
fn cause(error: impl Error) -> io::Error {
    let code = error
        .source()
        .and_then(|source| source.downcast_ref::<io::Error>())
        .and_then(io::Error::raw_os_error);
    code.map_or_else(
        || io::Error::other(error.to_string()),
        |code| io::Error::from_raw_os_error(code.abs()),
    )
}

impl<const BATCH: usize> Xsk<BATCH> {
    pub fn open(interface: &str, queue: u32, options: Options) -> io::Result<Self> {
        let size = QueueSize::new(FRAMES).map_err(cause)?;
        let frame_size = FrameSize::new(FRAME_SIZE).map_err(cause)?;
        let config = UmemConfig::builder()
            .frame_size(frame_size)
            .fill_queue_size(size)
            .comp_queue_size(size)
            .build()
            .map_err(cause)?;
        let (umem, mut frames) = Umem::new(
            config,
            NonZeroU32::new(FRAMES).unwrap_or(NonZeroU32::MIN),
            options.huge_pages,
        )
        .map_err(cause)?;
        let copying = if options.zero_copy {
            BindFlags::XDP_ZEROCOPY
        } else {
            BindFlags::XDP_COPY
        };
        let config = SocketConfig::builder()
            .rx_queue_size(size)
            .tx_queue_size(size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(copying | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        // SAFETY: the frames are shared with no other socket, and libxdp loads no program.
        let (transmit, receive, rings) =
            unsafe { Socket::new(config, &umem, &interface.parse()?, queue) }.map_err(cause)?;
        let (mut fill, completed) =
            rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
        let spare = options
            .originates
            .then(|| frames.split_off(frames.len() / 2));
        // SAFETY: the frames are this socket's, and are nowhere else.
        unsafe { fill.produce(&frames) };
        Ok(Self {
            receive,
            transmit,
            fill,
            completed,
            umem,
            batch: [FrameDesc::default(); BATCH],
            held: 0,
            sending: 0,
            spare,
        })
    }

    /// Takes a batch of received frames, to be given back by `release`.
    #[inline]
    pub fn receive(&mut self) -> usize {
        self.receive_up_to(BATCH)
    }

    #[inline]
    pub fn receive_up_to(&mut self, most: usize) -> usize {
        if self.held == 0 {
            // SAFETY: the descriptors are overwritten with frames of this socket.
            self.held = unsafe { self.receive.consume(&mut self.batch[..most.min(BATCH)]) };
        }
        self.held
    }

    #[inline]
    pub fn frames(&mut self) -> [&mut [u8]; BATCH] {
        let mut frames = std::array::from_fn(|_| &mut [][..]);
        for (frame, descriptor) in frames.iter_mut().zip(&mut self.batch[..self.held]) {
            // SAFETY: the frame is in the batch, so the kernel is not using it.
            let mut data = unsafe { self.umem.data_mut(descriptor) };
            let bytes = data.contents_mut();
            // A plain request lies in two cache lines.
            [bytes.first(), bytes.get(64)]
                .into_iter()
                .flatten()
                .for_each(prefetch);
            // SAFETY: the frames are distinct, and stay in the batch while `self` is borrowed.
            *frame = unsafe { std::slice::from_raw_parts_mut(bytes.as_mut_ptr(), bytes.len()) };
        }
        frames
    }

    /// Queues each frame of the batch to be sent at its length, or recycles it if that is zero.
    #[inline]
    pub fn release(&mut self, lengths: &[usize; BATCH]) {
        let held = std::mem::take(&mut self.held);
        let mut replies = 0;
        for (index, &length) in lengths[..held]
            .iter()
            .enumerate()
            .filter(|(_, length)| **length > 0)
        {
            // Writing a descriptor stalls the reads of it that follow, so most are left alone.
            if length != self.batch[index].lengths().data() {
                // SAFETY: the frame is still in the batch.
                unsafe { self.umem.data_mut(&mut self.batch[index]) }
                    .cursor()
                    .set_pos(length);
            }
            if replies != index {
                self.batch.swap(replies, index);
            }
            replies += 1;
        }
        // SAFETY: each frame of the batch goes to exactly one ring.
        unsafe {
            self.sending += self.transmit.produce(&self.batch[..replies]);
            self.fill.produce(&self.batch[replies..held]);
        }
    }

    /// Queues a copy of `frame`, if a spare one is free.
    pub fn originate(&mut self, frame: &[u8]) -> bool {
        let Some(mut descriptor) = self.spare.as_mut().and_then(Vec::pop) else {
            return false;
        };
        // SAFETY: a spare frame is in no ring.
        let mut data = unsafe { self.umem.data_mut(&mut descriptor) };
        data.cursor().set_pos(frame.len());
        data.contents_mut()
            .iter_mut()
            .zip(frame)
            .for_each(|(to, from)| *to = *from);
        // SAFETY: the frame leaves the spares for this ring.
        self.sending += unsafe { self.transmit.produce_one(&descriptor) };
        true
    }

    /// Has the kernel send what is queued. An error means that the socket is of no more use.
    #[inline]
    pub fn send(&mut self) -> io::Result<()> {
        if self.sending > 0 && self.transmit.needs_wakeup() {
            self.transmit.wakeup()
        } else {
            Ok(())
        }
    }

    /// Takes back the frames that have been sent, and says whether any are still out.
    #[inline]
    pub fn reclaim(&mut self) -> bool {
        let mut done = [FrameDesc::default(); BATCH];
        while self.sending > 0 {
            // SAFETY: the descriptors are overwritten with frames of this socket.
            let count = unsafe { self.completed.consume(&mut done) };
            if count == 0 {
                break;
            }
            self.sending = self.sending.saturating_sub(count);
            match &mut self.spare {
                Some(spare) => spare.extend(&done[..count]),
                // SAFETY: the kernel has just given these frames back.
                None => drop(unsafe { self.fill.produce(&done[..count]) }),
            }
        }
        self.sending > 0
    }

    /// Runs the card's queue from this thread, for busy polling.
    pub fn drive(&self) {
        // SAFETY: a receive of no bytes touches no memory.
        unsafe {
            libc::recv(
                self.as_fd().as_raw_fd(),
                std::ptr::null_mut(),
                0,
                libc::MSG_DONTWAIT,
            )
        };
    }

    /// Fails once the interface is gone.
    pub fn account(&self) -> io::Result<Account> {
        if let Some(error) = socket2::SockRef::from(self).take_error()? {
            return Err(error);
        }
        let counts = self.receive.fd().xdp_statistics()?;
        Ok(Account {
            dropped: counts.rx_dropped() + counts.rx_ring_full(),
            invalid_descriptors: counts.rx_invalid_descs() + counts.tx_invalid_descs(),
            sending: self.sending as u64,
        })
    }
}

impl<const BATCH: usize> AsFd for Xsk<BATCH> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open for as long as the queue lives.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }
}
