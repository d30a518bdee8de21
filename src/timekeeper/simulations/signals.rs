//! Building blocks for scripts of what a receiver sends in each second.

use super::world::START;
use crate::simulator::{Format, Receiver, Signal};

/// What a receiver sends in one second, each with its time in seconds after that second began.
pub type Signals = Vec<(f64, Signal)>;

/// A pulse that is exactly on time.
pub const PULSE: (f64, Signal) = (0.0, Signal::Edge);

/// A sound receiver, with a microsecond of jitter, that speaks `format`.
pub fn speaking(format: Format) -> Receiver {
    Receiver {
        format,
        ..Receiver::plain()
    }
}

/// What a sound NMEA receiver sends in this second of the run.
pub fn healthy(second: i64) -> Signals {
    thread_local!(static RECEIVER: Receiver = Receiver::plain());
    RECEIVER.with(|receiver| receiver.second(START, second))
}

pub fn pulses_of(mut signals: Signals) -> Signals {
    signals.retain(|(_, signal)| *signal == Signal::Edge);
    signals
}

pub fn sentences_of(mut signals: Signals) -> Signals {
    signals.retain(|(_, signal)| *signal != Signal::Edge);
    signals
}

pub fn delayed(mut signals: Signals, delay: f64) -> Signals {
    for (at, _) in &mut signals {
        *at += delay;
    }
    signals
}

/// Drops the leading edge, so that a reader meets the trailing one first.
pub fn without_leading_edge(mut signals: Signals) -> Signals {
    signals.retain(|(at, _)| *at > 0.1);
    signals
}

/// The pulse of `second`, followed after `latency` by the sentences for the second `named`.
pub fn relabelled(second: i64, named: i64, latency: f64) -> Signals {
    let mut signals = pulses_of(healthy(second));
    for (_, sentence) in sentences_of(healthy(named)) {
        signals.push((latency, sentence));
    }
    signals
}
