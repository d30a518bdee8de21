//! One AF_XDP socket with its own UMEM (the kernel's Documentation/networking/af_xdp.rst).
//!
//! Every frame is in exactly one place: lent to the kernel to receive into, in the batch in
//! hand, lent to the kernel to send, or spare. That is what makes the calls below sound.
//! Each ring can hold every frame, so putting a frame on one never fails.

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, MsgFlags};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::cache::{LINE_LEN, prefetch, prefetch_address};
use super::fill_order::FillOrder;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct XskOptions {
    pub zero_copy: bool,
    pub huge_pages: bool,
    pub frame_size: u32,
    /// The frames that are lent to the kernel to receive into.
    pub receive_frames: u32,
    /// Further frames, kept for packets of our own making.
    pub spare_frames: u32,
}

/// A socket's counters since it was opened, and the state of its rings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct XskStatistics {
    /// Packets that the kernel had no room for.
    pub dropped: u64,
    pub invalid_descriptors: u64,
    /// How often the driver found the fill ring empty.
    pub fill_ring_empty: u64,
    /// Whether the driver has stopped receiving until it is woken.
    pub is_receiver_asleep: bool,
    /// Frames that the driver has taken to send.
    pub sent: u64,
    /// Frames that the kernel took and threw away, as it does without a carrier.
    pub refused: u64,
    /// Frames on the transmit ring, which the kernel has yet to take.
    pub waiting: u64,
    /// Frames handed over to be sent that have not come back, `waiting` included.
    pub sending: u64,
}

pub struct Xsk<const BATCH: usize> {
    receive: RxQueue,
    transmit: TxQueue,
    fill: FillRing,
    completed: CompQueue,
    umem: Umem,
    umem_address: usize,
    is_zero_copy: bool,
    ring_size: u32,
    batch: [FrameDesc; BATCH],
    /// How many descriptors of `batch` are in hand.
    held: usize,
    sending: usize,
    queued: u64,
    refused: u64,
    spare: Option<Vec<FrameDesc>>,
}

struct FillRing {
    queue: FillQueue,
    /// Kept only in copy mode, since in zero copy it is the NIC that writes the frames.
    order: Option<FillOrder>,
}

impl FillRing {
    /// # Safety
    ///
    /// The frames must be this socket's, and be nowhere else.
    #[inline]
    unsafe fn produce(&mut self, frames: &[FrameDesc]) {
        // SAFETY: the caller has promised what the queue asks for.
        unsafe { self.queue.produce(frames) };
        if let Some(order) = &mut self.order {
            order.lend(frames.iter().map(FrameDesc::addr));
        }
    }
}

/// Whether the kernel has AF_XDP (CONFIG_XDP_SOCKETS).
pub fn is_in_kernel() -> bool {
    let socket = socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None);
    socket.err().and_then(|error| error.raw_os_error()) != Some(libc::EAFNOSUPPORT)
}

/// Digs out the system's error, which xsk-rs wraps and callers need to see.
fn cause(error: impl Error) -> io::Error {
    let system_error = error
        .source()
        .and_then(|source| source.downcast_ref::<io::Error>());
    match system_error.and_then(io::Error::raw_os_error) {
        Some(code) => io::Error::from_raw_os_error(code.abs()),
        None => io::Error::other(error.to_string()),
    }
}

impl<const BATCH: usize> Xsk<BATCH> {
    pub fn open(interface: &str, queue: u32, options: XskOptions) -> io::Result<Self> {
        let frame_count = NonZeroU32::new(options.receive_frames + options.spare_frames)
            .ok_or(io::ErrorKind::InvalidInput)?;
        let ring_size = frame_count.get().next_power_of_two();
        let size = QueueSize::new(ring_size).map_err(cause)?;
        // The kernel shows a frame as received a moment before it shows it as taken from the fill
        // ring (`xsk_flush` in net/xdp/xsk.c), so that ring needs room to spare.
        let fill_size = QueueSize::new(2 * ring_size).map_err(cause)?;
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(options.frame_size).map_err(cause)?)
            .fill_queue_size(fill_size)
            .comp_queue_size(size)
            .build()
            .map_err(cause)?;
        let (umem, mut frames) =
            Umem::new(config, frame_count, options.huge_pages).map_err(cause)?;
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
        let (fill_queue, completed) =
            rings.ok_or_else(|| io::Error::other("the socket has no fill ring"))?;
        // SAFETY: the frame is this socket's, and the kernel does not have it yet.
        let first_frame = unsafe { umem.data(&frames[0]) }.contents().as_ptr();
        let umem_address = first_frame.addr() - frames[0].addr();
        let order = FillOrder::new(options.frame_size as usize, frames.len());
        let mut fill = FillRing {
            queue: fill_queue,
            order: (!options.zero_copy).then_some(order),
        };
        let spare = frames.split_off(options.receive_frames as usize);
        // SAFETY: the frames are this socket's, and are nowhere else.
        unsafe { fill.produce(&frames) };
        Ok(Self {
            receive,
            transmit,
            fill,
            completed,
            umem,
            umem_address,
            is_zero_copy: options.zero_copy,
            ring_size,
            batch: [FrameDesc::default(); BATCH],
            held: 0,
            sending: 0,
            queued: 0,
            refused: 0,
            spare: (!spare.is_empty()).then_some(spare),
        })
    }

    /// Takes a batch of up to `most` received frames, to be given back by `release`.
    #[inline]
    pub fn receive(&mut self, most: usize) -> usize {
        if self.held == 0 {
            // SAFETY: the descriptors are overwritten with frames of this socket.
            self.held = unsafe { self.receive.consume(&mut self.batch[..most.min(BATCH)]) };
            if self.held > 0 {
                self.prefetch_next_frames();
            }
        }
        self.held
    }

    #[inline]
    fn prefetch_next_frames(&mut self) {
        let Some(order) = &mut self.fill.order else {
            return;
        };
        let bytes_of = |frame: &FrameDesc| frame.addr()..frame.addr() + frame.lengths().data();
        let received = self.batch[..self.held].iter().map(bytes_of);
        for packet in order.advance(received, self.receive.nb_avail_exact() as usize) {
            for offset in packet.step_by(LINE_LEN) {
                prefetch_address(self.umem_address + offset);
            }
        }
    }

    /// The frames of the batch in hand, followed by empty slices.
    #[inline]
    pub fn frames(&mut self) -> [&mut [u8]; BATCH] {
        let mut frames = std::array::from_fn(|_| &mut [][..]);
        for (frame, descriptor) in frames.iter_mut().zip(&mut self.batch[..self.held]) {
            // SAFETY: the frame is in the batch, so the kernel is not using it.
            let mut data = unsafe { self.umem.data_mut(descriptor) };
            let bytes = data.contents_mut();
            // A plain request lies in two cache lines.
            for byte in [bytes.first(), bytes.get(LINE_LEN)].into_iter().flatten() {
                prefetch(byte);
            }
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
        for (index, &length) in lengths[..held].iter().enumerate() {
            if length == 0 {
                continue;
            }
            // Writing a descriptor stalls the reads of it that follow, so most are left alone.
            if length != self.batch[index].lengths().data() {
                // SAFETY: the frame is still in the batch.
                let mut data = unsafe { self.umem.data_mut(&mut self.batch[index]) };
                data.cursor().set_pos(length);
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
        self.queued += replies as u64;
    }

    /// Queues a copy of `frame` to be sent, and says whether a spare frame was free for it.
    pub fn originate(&mut self, frame: &[u8]) -> bool {
        let Some(mut descriptor) = self.spare.as_mut().and_then(Vec::pop) else {
            return false;
        };
        // SAFETY: a spare frame is in no ring.
        let mut data = unsafe { self.umem.data_mut(&mut descriptor) };
        data.cursor().set_pos(frame.len());
        for (to, from) in data.contents_mut().iter_mut().zip(frame) {
            *to = *from;
        }
        // SAFETY: the frame leaves the spares for this ring.
        self.sending += unsafe { self.transmit.produce_one(&descriptor) };
        self.queued += 1;
        true
    }

    /// Has the kernel send what is queued: at once in copy mode, and in zero copy when the
    /// interrupt that this raises is served. An error means that the socket is of no more use.
    #[inline]
    pub fn send(&mut self) -> io::Result<()> {
        if self.sending == 0 || !self.transmit.needs_wakeup() {
            return Ok(());
        }
        for _ in 0..=BATCH {
            match socket::send(self.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
                // In copy mode this means that the driver dropped a frame, which xsk-rs would hide.
                // The kernel has stopped there, and shows the frame as taken only at the next call.
                Err(Errno::EBUSY) if !self.is_zero_copy => self.refused += 1,
                Ok(_) | Err(Errno::EBUSY | Errno::ENOBUFS | Errno::EAGAIN | Errno::ENETDOWN) => {
                    break;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Takes back the frames that have been sent.
    #[inline]
    pub fn reclaim(&mut self) {
        let mut done = [FrameDesc::default(); BATCH];
        while self.sending > 0 {
            // SAFETY: the descriptors are overwritten with frames of this socket.
            let count = unsafe { self.completed.consume(&mut done) };
            if count == 0 {
                break;
            }
            self.sending = self.sending.saturating_sub(count);
            if let Some(spare) = &mut self.spare {
                spare.extend(&done[..count]);
            } else {
                // SAFETY: the kernel has just given these frames back.
                unsafe { self.fill.produce(&done[..count]) };
            }
        }
    }

    /// The frames that were handed over to be sent, and have not been reclaimed.
    #[inline]
    pub fn sending(&self) -> usize {
        self.sending
    }

    /// The frames on the transmit ring, which the kernel has yet to take.
    #[inline]
    pub fn waiting(&mut self) -> u32 {
        self.ring_size.saturating_sub(self.transmit.nb_free_exact())
    }

    /// The received frames that have yet to be taken.
    #[inline]
    pub fn backlog(&mut self) -> u32 {
        self.receive.nb_avail_exact()
    }

    /// The receive frames that the driver cannot use at present, because they are on our side.
    #[inline]
    pub fn frames_withheld(&mut self) -> usize {
        let replies = if self.spare.is_some() {
            0
        } else {
            self.sending
        };
        self.backlog() as usize + self.held + replies
    }

    /// Whether the driver found the fill ring empty, and has stopped receiving until it is woken.
    pub fn is_receiver_asleep(&self) -> bool {
        self.fill.queue.needs_wakeup()
    }

    /// Wakes the driver's receive side. With busy polling, it runs that from this thread.
    pub fn drive_receiver(&self) {
        let _ = socket::recv(self.as_fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
    }

    /// Wakes the driver in both directions. Unlike a send or a receive, `poll` does so even on a
    /// socket that prefers busy polling (`xsk_poll` in the kernel's net/xdp/xsk.c).
    pub fn wake_driver(&self) {
        let mut fds = [PollFd::new(self.as_fd(), PollFlags::POLLIN)];
        let _ = poll(&mut fds, PollTimeout::ZERO);
    }

    /// Fails once the interface is gone.
    pub fn statistics(&mut self) -> io::Result<XskStatistics> {
        if let Some(error) = socket2::SockRef::from(&*self).take_error()? {
            return Err(error);
        }
        let counts = self.receive.fd().xdp_statistics()?;
        let waiting = u64::from(self.waiting());
        Ok(XskStatistics {
            dropped: counts.rx_dropped() + counts.rx_ring_full(),
            invalid_descriptors: counts.rx_invalid_descs() + counts.tx_invalid_descs(),
            fill_ring_empty: counts.rx_fill_ring_empty_descs(),
            is_receiver_asleep: self.is_receiver_asleep(),
            sent: self.queued.saturating_sub(waiting + self.refused),
            refused: self.refused,
            waiting,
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
