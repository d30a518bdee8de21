//! Reads samples and pulses from a SOCK socket or an SHM segment.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::feed::{Feed, READ_TIMEOUT, Task};
use crate::refclock::gpsd::{Comparison, ShmRecord, SockSample};
use crate::sys::clock;
use crate::sys::shm::Segment;
use crate::time::host::Bridge;
use crate::time::sample::Sample;
use crate::timekeeper::Event;

/// gpsd's serial time follows its second by anything up to this.
const SERIAL_ERROR: f64 = 1.0;

pub fn sock_task(feed: Feed, path: PathBuf, marks_pulses: bool) -> Result<Task> {
    // gpsd says which socket carries serial time only by its name.
    let error = if path.to_string_lossy().contains(".clk.") {
        SERIAL_ERROR
    } else {
        0.0
    };
    let open = move |_: &Feed| {
        if let Ok(existing) = fs::symlink_metadata(&path) {
            ensure!(
                existing.file_type().is_socket(),
                "{} exists and is not a socket; name another path",
                path.display()
            );
            ensure!(
                UnixDatagram::unbound()?.connect(&path).is_err(),
                "another program is listening on {}; stop it",
                path.display()
            );
            fs::remove_file(&path)
                .with_context(|| format!("cannot replace the old socket {}", path.display()))?;
        }
        let socket = UnixDatagram::bind(&path).with_context(|| {
            format!(
                "cannot make the socket {}, whose folder must exist and be writable",
                path.display()
            )
        })?;
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        Ok((socket, Bridge::default()))
    };
    let read = move |feed: &Feed, (socket, bridge): &mut (UnixDatagram, Bridge)| {
        let mut datagram = [0; 64];
        let length = socket.recv(&mut datagram);
        bridge.observe(clock::read());
        match length.map(|length| SockSample::parse(&datagram[..length])) {
            Ok(Some(sample)) if marks_pulses => bridge
                .to_raw(sample.pulse())
                .into_iter()
                .for_each(|at| feed.send(at, Event::Pulse(feed.index))),
            Ok(Some(sample)) if sample.is_pulse => feed.show_problem(Some(
                "the socket gives only pulses; use it as a receiver's pps=sock:".into(),
            )),
            Ok(Some(sample)) => pass_on(feed, bridge, Comparison { error, ..sample }),
            Ok(None) => feed.show_problem(Some(
                "the socket got something other than a SOCK sample".into(),
            )),
            Err(_) => {}
        }
        Ok(())
    };
    feed.device_task("sock", open, read)
}

pub fn shm_task(feed: Feed, unit: u8) -> Result<Task> {
    let open = move |_: &Feed| {
        let segment = Segment::attach(unit).with_context(|| {
            format!("cannot attach SHM unit {unit}, which is usually for root alone")
        })?;
        Ok((segment, Bridge::default()))
    };
    // gpsd puts serial time in the even units, and claims a microsecond for it.
    let error = if unit.is_multiple_of(2) {
        SERIAL_ERROR
    } else {
        0.0
    };
    let read = move |feed: &Feed, (segment, bridge): &mut (Segment, Bridge)| {
        std::thread::sleep(READ_TIMEOUT);
        let record: Option<ShmRecord> = segment.take().map(|words| zerocopy::transmute!(words));
        bridge.observe(clock::read());
        record
            .and_then(|record| record.comparison())
            .into_iter()
            .for_each(|sample| {
                pass_on(
                    feed,
                    bridge,
                    Comparison {
                        error: sample.error.max(error),
                        ..sample
                    },
                )
            });
        Ok(())
    };
    feed.device_task("shm", open, read)
}

fn pass_on(feed: &Feed, bridge: &Bridge, comparison: Comparison) {
    if let Some(at) = bridge.to_raw(comparison.host) {
        let sample = Sample {
            leap_warning: comparison.leap_warning,
            ..Sample::direct(at, comparison.time, comparison.error)
        };
        feed.show_problem(None);
        feed.send(clock::raw(), Event::Sample(feed.index, sample));
    }
}
