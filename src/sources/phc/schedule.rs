//! Decides when a PTP clock is read. Durations are in seconds.
//!
//! The PHY of a Raspberry Pi CM4 or CM5 is read through the register in which it captures a pulse,
//! and its driver collects that only four times a second. A reading in between destroys the pulse.
//! So no clock with a pin is read from just before an edge is due until that edge has been given.

use std::ops::Range;

use crate::time::{Raw, Stamp};

/// The time between readings: just under two read timeouts, so every second read takes one.
pub const INTERVAL: f64 = 0.19;
/// The same while a pin has given no edge lately. It is no simple fraction of a second, so that
/// most pulses get through, whatever their phase.
const SEARCHING_INTERVAL: f64 = 0.55;
/// The clock is read after this long whatever is due, or its map would expire.
const MAX_INTERVAL: f64 = 0.85;
/// The times after an edge is due at which the clock is left alone.
const QUIET: Range<f64> = -0.05..0.55;
/// How long the phase of an edge is remembered.
const PHASE_LIFETIME: f64 = 10.0;

#[derive(Default)]
pub struct ReadSchedule {
    last_read: Stamp<Raw>,
    /// The last two edges, which may be the two of one pulse.
    edges: [Option<Stamp<Raw>>; 2],
}

impl ReadSchedule {
    pub fn note_read(&mut self, now: Stamp<Raw>) {
        self.last_read = now;
    }

    pub fn note_edge(&mut self, at: Stamp<Raw>) {
        self.edges = [Some(at), self.edges[0]];
    }

    pub fn is_due(&self, now: Stamp<Raw>, has_pins: bool) -> bool {
        let waited = now.since(self.last_read);
        let ages = self.edges.iter().flatten().map(|edge| now.since(*edge));
        let ages: Vec<f64> = ages.filter(|age| *age < PHASE_LIFETIME).collect();
        let Some(&newest_age) = ages.first() else {
            return waited
                >= if has_pins {
                    SEARCHING_INTERVAL
                } else {
                    INTERVAL
                };
        };
        let is_awaited = |age: &f64| {
            let since_due = (age - QUIET.start).rem_euclid(1.0) + QUIET.start;
            let has_come = newest_age < since_due - QUIET.start;
            QUIET.contains(&since_due) && !has_come
        };
        waited >= MAX_INTERVAL || (waited >= INTERVAL && !ages.iter().any(is_awaited))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays a driver that collects its one register every `poll` milliseconds. Returns the pulses
    /// that survive in 100 s, and the longest time between readings.
    fn play(poll: i64, phase: i64) -> (u32, i64) {
        let stamp = |millis: i64| Stamp::new(millis * 1_000_000);
        let mut schedule = ReadSchedule::default();
        let (mut register, mut kept, mut last_read, mut longest) = (None, 0, 1000, 0);
        for now in 1000..101_000 {
            if now % 1000 == phase {
                register = Some(now);
            }
            let edge = register.take_if(|_| now % poll == 0);
            if let Some(edge) = edge {
                schedule.note_edge(stamp(edge));
                kept += 1;
            }
            let wakes = (now - last_read) % 100 == 0;
            if edge.is_some() || (wakes && schedule.is_due(stamp(now), true)) {
                schedule.note_read(stamp(now));
                longest = longest.max(now - last_read);
                (register, last_read) = (None, now);
            }
        }
        (kept, longest)
    }

    #[test]
    fn a_shared_register_keeps_its_pulses_and_the_map_stays_current() {
        for poll in [5, 252, 260, 500] {
            for phase in (3..1000).step_by(97) {
                let (kept, longest) = play(poll, phase);
                assert!(
                    kept >= 90 && longest < 1000,
                    "{poll} {phase}: {kept} {longest}"
                );
            }
        }
    }
}
