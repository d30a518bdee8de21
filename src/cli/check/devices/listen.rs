//! Listens to a serial port or a PPS device for a few seconds, to see what is connected.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::termios::{SetArg, tcgetattr, tcsetattr};

use crate::config::source::Kind;
use crate::host::files;
use crate::refclock::{Message, Timecode};
use crate::sources::serial::SerialLine;
use crate::sources::{self, CheckAction};
use crate::sys::clock;
use crate::sys::opener::{Access, Opener};
use crate::sys::pps::PpsDevice;

/// A port that sends nothing at all for this long has no receiver, at any baud rate.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(4);
/// A port that sends something gets long enough for every baud rate to be tried.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(14);
/// A receiver or a PPS device is watched for long enough to see two pulses.
const OBSERVATION: Duration = Duration::from_millis(2200);
/// How many times a DCD line that carries PPS changes during `OBSERVATION`.
const PPS_TRANSITIONS: RangeInclusive<i32> = 2..=6;

pub struct FoundReceiver {
    pub port: PathBuf,
    /// The spelling of its kind of source.
    pub kind: &'static str,
    /// `None` if the device is not a tty.
    pub baud: Option<u32>,
    /// Why its messages give no usable time.
    pub problem: Option<&'static str>,
    pub has_dcd_pulse: bool,
}

/// A serial timecode, with the spelling of the kind of source that sends it.
struct KnownTimecode {
    kind: &'static str,
    timecode: Timecode,
}

/// Every timecode that a driver asks `tockd check` to listen for, in the order of the table.
fn known_timecodes() -> Vec<KnownTimecode> {
    let mut known = Vec::new();
    for kind in Kind::examples() {
        if let CheckAction::Listen { timecode, .. } = sources::driver_for(&kind).check_action() {
            known.push(KnownTimecode {
                kind: kind.row().spelling,
                timecode,
            });
        }
    }
    known
}

/// Looks for a receiver on a port, and then puts the port's settings back as they were.
pub fn find_receiver(path: &Path, baud: Option<u32>) -> Result<Option<FoundReceiver>> {
    let port = files::open(&Opener::default(), path, Access::ReadWrite)?;
    let original_settings = tcgetattr(&port);
    let receiver = observe(path, baud);
    if let Ok(settings) = original_settings {
        let _ = tcsetattr(&port, SetArg::TCSANOW, &settings);
    }
    receiver
}

fn observe(path: &Path, baud: Option<u32>) -> Result<Option<FoundReceiver>> {
    // The line parses the first timecode itself, and the others are tried on the same bytes.
    let mut timecodes = known_timecodes().into_iter();
    let Some(first) = timecodes.next() else {
        return Ok(None);
    };
    let mut others: Vec<_> = timecodes.collect();
    let file = files::open(&Opener::default(), path, Access::ReadWrite)?;
    let mut line = SerialLine::new(file, path, first.timecode, baud)?;

    let started = Instant::now();
    let mut deadline = SILENCE_TIMEOUT;
    let mut found: Option<FoundReceiver> = None;
    let mut transitions_when_found = None;
    while started.elapsed() < deadline {
        let chunk = line.read()?;
        if found.is_none() && !chunk.bytes.is_empty() {
            deadline = SEARCH_TIMEOUT;
        }
        let mut messages: Vec<_> = chunk
            .messages
            .into_iter()
            .map(|message| (first.kind, message))
            .collect();
        let unix_guess = Some(clock::real().whole_seconds());
        for other in &mut others {
            for timed in other.timecode.push(chunk.at, &chunk.bytes, unix_guess) {
                messages.push((other.kind, timed.message));
            }
        }
        for (kind, message) in messages {
            if found.is_none() {
                deadline = started.elapsed() + OBSERVATION;
                transitions_when_found = line.dcd_transitions();
                line.fix_baud();
            }
            let receiver = found.get_or_insert_with(|| FoundReceiver {
                port: path.into(),
                kind,
                baud: line.baud(),
                problem: Some("it sends no time; enable RMC, ZDA or NAV-PVT"),
                has_dcd_pulse: false,
            });
            match message {
                Message::Time(_) => receiver.problem = None,
                Message::Unusable(why) => receiver.problem = Some(why),
                _ => {}
            }
        }
    }
    if let Some(receiver) = &mut found
        && let Some(before) = transitions_when_found
        && let Some(after) = line.dcd_transitions()
    {
        receiver.has_dcd_pulse = PPS_TRANSITIONS.contains(&after.wrapping_sub(before));
    }
    Ok(found)
}

pub fn is_pulsing(path: &Path) -> Result<bool> {
    let mut device = PpsDevice::new(files::open(&Opener::default(), path, Access::Read)?)?;
    Ok(device.edges(OBSERVATION)?.iter().any(Option::is_some))
}
