//! Brings into the cache the AF_XDP frames that the kernel will copy its next packets to.
//!
//! The fill ring is first in, first out, so a frame is used again only after all the others, and by
//! then it has left the core's caches. The kernel would wait for each one in turn.

use std::collections::VecDeque;

use xsk_rs::FrameDesc;

use super::cache::{self, prefetch_address};

/// The frames that were lent to the kernel to receive into, in the order in which it fills them.
pub struct FillOrder {
    /// The address of the UMEM.
    base: usize,
    frame_size: usize,
    /// Each frame's offset in the UMEM.
    offsets: VecDeque<usize>,
}

impl FillOrder {
    /// `frame_size` must be a power of two.
    pub fn new(base: usize, frame_size: usize, frame_count: usize) -> Self {
        Self {
            base,
            frame_size,
            offsets: VecDeque::with_capacity(frame_count),
        }
    }

    #[inline]
    pub fn lend(&mut self, frames: &[FrameDesc]) {
        let starts = frames
            .iter()
            .map(|frame| frame.addr() & !(self.frame_size - 1));
        self.offsets.extend(starts);
    }

    /// Takes note of `received`, and expects as many packets again, of the same lengths. `backlog`
    /// more frames are already filled.
    #[inline]
    pub fn prefetch_after(&mut self, received: &[FrameDesc], backlog: usize) {
        self.offsets.drain(..received.len().min(self.offsets.len()));
        for (offset, like) in self.offsets.iter().skip(backlog).zip(received) {
            let start = self.base + offset + (like.addr() & (self.frame_size - 1));
            for line in (0..like.lengths().data()).step_by(cache::LINE_LEN) {
                prefetch_address(start + line);
            }
        }
    }
}
