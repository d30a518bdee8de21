//! Finds a receiver's baud rate by trying each until a message makes sense.

use super::message::Message;
use super::timecode::Timecode;
use crate::time::{Raw, Stamp};

/// The most common first.
pub const RATES: [u32; 10] = [
    9600, 115_200, 38_400, 4800, 57_600, 19_200, 230_400, 460_800, 2400, 1200,
];
/// Just over a second, so that one whole burst is heard. Later rounds allow for slow receivers.
const FIRST_DWELL: f64 = 1.15;
const LATER_DWELL: f64 = 5.5;
/// A rate that has worked is given up only after this long of nothing but noise.
const PATIENCE: f64 = 20.0;

pub struct BaudSearch {
    timecode: Timecode,
    tries: usize,
    since: Stamp<Raw>,
    is_found: bool,
}

impl BaudSearch {
    pub fn new(timecode: Timecode, now: Stamp<Raw>) -> Self {
        Self {
            timecode,
            tries: 0,
            since: now,
            is_found: false,
        }
    }

    pub fn rate(&self) -> u32 {
        RATES[self.tries % RATES.len()]
    }

    pub fn is_found(&self) -> bool {
        self.is_found
    }

    /// Takes what a read gave, even if that was nothing, and returns the messages in it.
    pub fn hear(&mut self, now: Stamp<Raw>, bytes: &[u8]) -> Vec<Message> {
        let messages = self.timecode.push(now, bytes, None);
        let dwell = match self.tries {
            _ if self.is_found => PATIENCE,
            tries if tries < RATES.len() => FIRST_DWELL,
            _ => LATER_DWELL,
        };
        if !messages.is_empty() {
            (self.is_found, self.since, self.tries) = (true, now, self.tries % RATES.len());
        } else if now.since(self.since) > dwell && !(self.is_found && bytes.is_empty()) {
            let was_found = std::mem::take(&mut self.is_found);
            // The first bytes after a silence get a whole dwell at the rate that worked.
            (self.since, self.tries) = (now, self.tries + usize::from(!was_found));
        }
        messages.into_iter().map(|(_, message)| message).collect()
    }
}
