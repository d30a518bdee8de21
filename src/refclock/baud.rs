//! Finds a receiver's baud rate by listening at each rate in turn until a message decodes.

use super::message::Message;
use super::timecode::Timecode;
use crate::time::{Raw, Stamp};

/// The rates to try, the most common first.
pub const RATES: [u32; 10] = [
    9600, 115_200, 38_400, 4800, 57_600, 19_200, 230_400, 460_800, 2400, 1200,
];
/// The seconds spent at each rate in the first round: enough for one whole burst of messages.
const FIRST_ROUND_DWELL: f64 = 1.15;
/// The seconds spent at each rate in later rounds, for receivers that report every five seconds.
const LATER_ROUND_DWELL: f64 = 5.5;
/// The seconds without a message after which noise casts doubt on a rate that has worked.
const FOUND_RATE_DWELL: f64 = 20.0;

pub struct BaudSearch {
    timecode: Timecode,
    /// The number of rates that have been tried and given up.
    attempts: usize,
    /// When the present dwell began. Each message begins a new one.
    dwell_start: Stamp<Raw>,
    is_found: bool,
}

impl BaudSearch {
    pub fn new(timecode: Timecode, now: Stamp<Raw>) -> Self {
        Self {
            timecode,
            attempts: 0,
            dwell_start: now,
            is_found: false,
        }
    }

    /// The rate to which the port should be set. Each call of [`Self::hear`] may change it.
    pub fn rate(&self) -> u32 {
        RATES[self.attempts % RATES.len()]
    }

    /// Whether messages are decoding at the present rate.
    pub fn is_found(&self) -> bool {
        self.is_found
    }

    /// Takes the result of a read, even an empty one, and returns the messages that end in it.
    pub fn hear(&mut self, now: Stamp<Raw>, bytes: &[u8]) -> Vec<Message> {
        let messages = self.timecode.push(now, bytes, None);
        if !messages.is_empty() {
            self.is_found = true;
            self.dwell_start = now;
            self.attempts %= RATES.len();
        } else if now.since(self.dwell_start) > self.dwell() {
            if !self.is_found {
                self.attempts += 1;
                self.dwell_start = now;
            } else if !bytes.is_empty() {
                // Silence never casts doubt on a rate. The first bytes after one may be part of a
                // good message, so the search resumes with a whole dwell at the same rate.
                self.is_found = false;
                self.dwell_start = now;
            }
        }
        messages.into_iter().map(|timed| timed.message).collect()
    }

    fn dwell(&self) -> f64 {
        if self.is_found {
            FOUND_RATE_DWELL
        } else if self.attempts < RATES.len() {
            FIRST_ROUND_DWELL
        } else {
            LATER_ROUND_DWELL
        }
    }
}
