//! Writes a simulated receiver's signals as a trace for `tockd replay`, with an ideal oscillator.

use std::io::Write;

use anyhow::Result;

use super::Receiver;
use crate::config::source::SourceId;
use crate::time::{Raw, Real, Stamp};
use crate::timekeeper::Event;
use crate::timekeeper::trace::TraceLine;

/// The fraction of each second at which the trace queries the time. It is after that second's
/// usual signals, and before any early edge of the next.
const QUERY_FRACTION: f64 = 0.75;
/// The receiver is the trace's only source.
const SOURCE_INDEX: usize = 0;

/// Writes `seconds` of trace, which begin when the host's clock reads `host`.
pub fn write(
    receiver: &Receiver,
    host: Stamp<Real>,
    seconds: i64,
    out: &mut impl Write,
) -> Result<()> {
    let source = receiver.source("/dev/null", Some("/dev/null")).parse()?;
    writeln!(out, "{}", TraceLine::Source(Box::new(source)))?;
    let host_time = Event::System(Stamp::from_parts(host.whole_seconds(), 0));
    writeln!(out, "{}", TraceLine::Event(Stamp::new(0), host_time))?;

    let start = host.plus(receiver.offset).whole_seconds();
    // A late signal waits here, so that the lines are written in order of time.
    let mut pending: Vec<(Stamp<Raw>, TraceLine)> = Vec::new();
    for elapsed in 1..=seconds {
        let second_start = Stamp::from_parts(elapsed, 0);
        for (after, signal) in receiver.second(start, elapsed) {
            let at = second_start.plus(after);
            pending.push((
                at,
                TraceLine::Event(at, signal.into_event(SourceId::new(SOURCE_INDEX), at)),
            ));
        }
        let query_at = second_start.plus(QUERY_FRACTION);
        pending.push((query_at, TraceLine::Query(query_at)));
        pending.sort_by_key(|(at, _)| *at);
        let due = pending.partition_point(|(at, _)| *at <= query_at);
        for (_, line) in pending.drain(..due) {
            writeln!(out, "{line}")?;
        }
    }
    Ok(())
}
