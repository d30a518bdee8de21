//! Foresees which AF_XDP frames the kernel will copy its next packets to, so that they can be
//! prefetched.
//!
//! The fill ring is first in, first out, so a frame is used again only after all the others, and by
//! then it has left the core's caches. Prefetching helps where the kernel receives on the worker's
//! core, and a wrong guess costs only speed.

use std::collections::VecDeque;
use std::ops::Range;

/// The frames that were lent to the kernel to receive into, in the order in which it fills them.
pub struct FillOrder {
    /// The bits of an offset in the UMEM that give the place within a frame.
    within_frame: usize,
    /// Each frame's offset in the UMEM.
    starts: VecDeque<usize>,
}

impl FillOrder {
    /// `frame_size` must be a power of two.
    pub fn new(frame_size: usize, frame_count: usize) -> Self {
        Self {
            within_frame: frame_size - 1,
            starts: VecDeque::with_capacity(frame_count),
        }
    }

    /// Adds the frames in which these offsets lie.
    #[inline]
    pub fn lend(&mut self, offsets: impl Iterator<Item = usize>) {
        let starts = offsets.map(|offset| offset & !self.within_frame);
        self.starts.extend(starts);
    }

    /// Drops the frames of the packets that were `received`, and gives where as many packets like
    /// them would go next. The kernel has already filled `backlog` more frames.
    #[inline]
    pub fn advance(
        &mut self,
        received: impl ExactSizeIterator<Item = Range<usize>>,
        backlog: usize,
    ) -> impl Iterator<Item = Range<usize>> {
        self.starts.drain(..received.len().min(self.starts.len()));
        let empty_frames = self.starts.iter().skip(backlog);
        empty_frames.zip(received).map(|(frame, packet)| {
            let start = frame + (packet.start & self.within_frame);
            start..start + packet.len()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_packets_go_to_the_oldest_empty_frames() {
        let mut order = FillOrder::new(0x1000, 5);
        order.lend([0x0000, 0x1000, 0x2000, 0x3000, 0x4000].into_iter());
        let received = [0x0100..0x0150, 0x10e0..0x1200];
        let next: Vec<_> = order.advance(received.into_iter(), 1).collect();
        assert_eq!(next, [0x3100..0x3150, 0x40e0..0x4200]);

        order.lend([0x10e0, 0x0100].into_iter());
        let received = [0x2100..0x2150, 0x3100..0x3150, 0x4100..0x4150];
        let next: Vec<_> = order.advance(received.into_iter(), 0).collect();
        assert_eq!(next, [0x1100..0x1150, 0x0100..0x0150]);
    }
}
