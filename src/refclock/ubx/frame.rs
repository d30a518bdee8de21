//! Finds UBX frames in a stream of bytes.
//!
//! A frame is two sync bytes, a class and an id, a 16-bit length, the payload and a checksum. Every
//! header is followed to its own end, even inside another. So noise that looks like the start of a
//! frame delays nothing, and nothing is ever rescanned.

use std::collections::VecDeque;

use crate::time::{Raw, Stamp};

/// A message's class and id.
pub type MessageId = [u8; 2];

pub const SYNC: [u8; 2] = [0xb5, 0x62];
const HEADER_LEN: usize = 6;
/// The longest payload that is read, which is NAV-SAT's with 255 satellites.
const MAX_PAYLOAD: usize = 8 + 12 * 255;
/// The most frames that are followed at once, which bounds the work that noise can cause.
const MAX_PARTIAL_FRAMES: usize = 8;

/// A frame with a good checksum. A field that lies beyond its payload reads as zero.
pub struct Frame {
    pub id: MessageId,
    pub payload: Vec<u8>,
    /// When its first byte was read.
    pub began: Stamp<Raw>,
}

impl Frame {
    pub fn bytes_at<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.byte_at(offset + index))
    }

    pub fn byte_at(&self, offset: usize) -> u8 {
        self.payload.get(offset).copied().unwrap_or(0)
    }

    pub fn i32_at(&self, offset: usize) -> i32 {
        i32::from_le_bytes(self.bytes_at(offset))
    }

    pub fn u32_at(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.bytes_at(offset))
    }

    pub fn has_flags(&self, offset: usize, flags: u8) -> bool {
        self.byte_at(offset) & flags == flags
    }
}

/// A frame of which the header has come.
struct PartialFrame {
    began: Stamp<Raw>,
    /// Its bytes from the class on, and how many of those there will be, with the checksum.
    body: Vec<u8>,
    body_len: usize,
}

impl PartialFrame {
    fn finish(self) -> Option<Frame> {
        let (body, stated_checksum) = self.body.split_last_chunk()?;
        let ([class, id, _, _], payload) = body.split_first_chunk()?;
        (checksum(body) == *stated_checksum).then(|| Frame {
            id: [*class, *id],
            payload: payload.into(),
            began: self.began,
        })
    }
}

#[derive(Default)]
pub struct Framer {
    /// The last bytes, which may be a header, and when each was read.
    recent: [u8; HEADER_LEN],
    recent_times: [Stamp<Raw>; HEADER_LEN],
    partial_frames: VecDeque<PartialFrame>,
}

impl Framer {
    /// Takes one byte, and returns the frame that it ends, if any.
    pub fn push(&mut self, at: Stamp<Raw>, byte: u8) -> Option<Frame> {
        for partial in &mut self.partial_frames {
            partial.body.push(byte);
        }
        let mut frame = None;
        let is_whole = |partial: &PartialFrame| partial.body.len() >= partial.body_len;
        while let Some(position) = self.partial_frames.iter().position(is_whole) {
            let whole = self.partial_frames.remove(position);
            frame = frame.or(whole.and_then(PartialFrame::finish));
        }
        self.look_for_header(at, byte);
        frame
    }

    fn look_for_header(&mut self, at: Stamp<Raw>, byte: u8) {
        self.recent.copy_within(1.., 0);
        self.recent_times.copy_within(1.., 0);
        self.recent[HEADER_LEN - 1] = byte;
        self.recent_times[HEADER_LEN - 1] = at;
        let [first, second, body @ ..] = self.recent;
        let [_, _, low, high] = body;
        let payload_len = usize::from(u16::from_le_bytes([low, high]));
        if [first, second] != SYNC || payload_len > MAX_PAYLOAD {
            return;
        }
        if self.partial_frames.len() == MAX_PARTIAL_FRAMES {
            self.partial_frames.pop_front();
        }
        self.partial_frames.push_back(PartialFrame {
            began: self.recent_times[0],
            body: body.into(),
            body_len: body.len() + payload_len + 2,
        });
    }
}

/// A whole frame with this payload. With an empty one, it polls the receiver for that message.
pub fn encode(id: MessageId, payload: &[u8]) -> Vec<u8> {
    let body = [&id[..], &(payload.len() as u16).to_le_bytes(), payload].concat();
    [&SYNC[..], &body, &checksum(&body)].concat()
}

/// UBX's 8-bit Fletcher checksum, of the bytes from the class to the end of the payload.
fn checksum(body: &[u8]) -> [u8; 2] {
    let mut sum = 0u8;
    let mut sum_of_sums = 0u8;
    for &byte in body {
        sum = sum.wrapping_add(byte);
        sum_of_sums = sum_of_sums.wrapping_add(sum);
    }
    [sum, sum_of_sums]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_found_right_after_a_false_start_and_dated_by_its_first_byte() {
        let false_start = [0xb5, 0x62, 0x01, 0x07, 92, 0];
        let bytes = [&false_start[..], &encode([1, 2], &[7; 300])].concat();
        let mut framer = Framer::default();
        let frames: Vec<_> = (0..)
            .zip(bytes)
            .filter_map(|(at, byte)| framer.push(Stamp::new(at), byte))
            .map(|frame| (frame.id, frame.payload, frame.began))
            .collect();
        assert_eq!(frames, [([1, 2], vec![7; 300], Stamp::new(6))]);
    }
}
