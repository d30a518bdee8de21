//! Looks for receivers and pulses, leaving alone any port that is in use.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::termios::{SetArg, tcgetattr, tcsetattr};

use super::findings::Findings;
use crate::config::Settings;
use crate::config::source::{EXAMPLES, Kind};
use crate::host::files;
use crate::refclock::{Message, Timecode};
use crate::sources::serial::Line;
use crate::sources::{self, phc};
use crate::sys::opener::{Access, Opener};
use crate::sys::pps::PpsDevice;

/// Long enough to try every baud rate.
const SEARCH: Duration = Duration::from_secs(14);
/// A port that says nothing at all for this long has no receiver at any rate.
const SILENCE: Duration = Duration::from_secs(4);
const OBSERVATION: Duration = Duration::from_millis(2200);

struct Heard {
    kind: &'static str,
    baud: u32,
    problem: Option<&'static str>,
    has_carrier_pulse: bool,
}

/// Gives the specifications of the receivers that it finds.
pub fn check(settings: &Settings, named: &[PathBuf], findings: &mut Findings) -> Vec<String> {
    let opener = Opener::default();
    let mut ports: Vec<_> = named.iter().map(|path| (path.clone(), None)).collect();
    for source in &settings.source {
        let is_missing = |(path, _): &(PathBuf, Access)| !path.exists();
        // Opening a port can disturb it, so only the missing are opened, for their message.
        sources::devices(source)
            .into_iter()
            .filter(is_missing)
            .for_each(|(path, access)| drop(findings.require(files::open(&opener, &path, access))));
        if let Kind::Gps(path) | Kind::Spectracom(path) = &source.kind {
            ports.extend(path.exists().then(|| (path.clone(), source.baud)));
        }
    }
    if settings.source.is_empty() && named.is_empty() {
        ports.extend(serial_ports().into_iter().map(|path| (path, None)));
    }
    let busy = files_in_use();
    ports.retain(|(path, _)| {
        let is_busy = !named.contains(path) && path.canonicalize().is_ok_and(|path| busy.contains(&path));
        if is_busy {
            findings.advise(format!(
                "{0} is in use, so it was left alone; stop its user (`fuser {0}`), or insist with --device",
                path.display()
            ));
        }
        !is_busy
    });

    let pulse_devices = device_files(&["pps"]);
    let (heard, pulsing): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let listeners: Vec<_> = ports
            .iter()
            .map(|(path, baud)| scope.spawn(|| listen(path, *baud)))
            .collect();
        let watchers: Vec<_> = pulse_devices
            .iter()
            .map(|path| scope.spawn(|| is_pulsing(path)))
            .collect();
        (
            listeners
                .into_iter()
                .filter_map(|thread| thread.join().ok())
                .collect(),
            watchers
                .into_iter()
                .filter_map(|thread| thread.join().ok())
                .collect(),
        )
    });
    let pulses = report_pulses(&pulse_devices, pulsing, findings);
    let receivers: Vec<_> = ports
        .iter()
        .zip(heard)
        .filter_map(|((path, _), heard)| Some((path, report_port(path, heard, findings)?)))
        .collect();
    let specification = |(path, heard): &(&PathBuf, Heard)| {
        let pulse = match &pulses[..] {
            _ if heard.has_carrier_pulse => ",pps=dcd".into(),
            // With more than one of either, only the wiring can tell which belong together.
            [only] if receivers.len() == 1 => format!(",pps={}", only.display()),
            _ => String::new(),
        };
        format!(
            "{}:{},baud={}{pulse}",
            heard.kind,
            path.display(),
            heard.baud
        )
    };
    let found: Vec<_> = receivers.iter().map(specification).collect();
    if settings.source.is_empty() {
        for specification in &found {
            let caveat = if specification.contains(",pps=") {
                ""
            } else {
                "; without pps= it is good only to tenths of a second"
            };
            findings.advise(format!(
                "serve from it with --source {specification}{caveat}"
            ));
        }
        if found.is_empty() {
            findings.advise(format!(
                "no source is configured and no receiver was found; connect one, or use {EXAMPLES}"
            ));
        }
    }
    found
}

fn report_port(
    path: &Path,
    heard: Result<Option<Heard>>,
    findings: &mut Findings,
) -> Option<Heard> {
    let Some(heard) = findings.suggest(heard)? else {
        findings.advise(format!(
            "{}: no timecode at any baud rate; if a receiver is there, check its power and that its TX meets our RX",
            path.display()
        ));
        return None;
    };
    let carrier = if heard.has_carrier_pulse {
        ", with pulses on its carrier line"
    } else {
        ""
    };
    findings.good(format!(
        "{}: a {} receiver at {} baud{carrier}",
        path.display(),
        heard.kind,
        heard.baud
    ));
    heard
        .problem
        .iter()
        .for_each(|problem| findings.advise(format!("{}: {problem}", path.display())));
    Some(heard)
}

fn report_pulses(
    devices: &[PathBuf],
    pulsing: Vec<Result<bool>>,
    findings: &mut Findings,
) -> Vec<PathBuf> {
    let mut live = Vec::new();
    for (path, pulsing) in devices.iter().zip(pulsing) {
        match findings.suggest(pulsing) {
            Some(true) => {
                findings.good(format!("{}: pulses are arriving", path.display()));
                live.push(path.clone());
            }
            Some(false) => findings.advise(format!(
                "{}: no pulses; check the wire, and that the receiver has a fix",
                path.display()
            )),
            None => {}
        }
    }
    for path in device_files(&["ptp"]) {
        if let Some(clock) = findings
            .suggest(phc::open(&Opener::default(), &path, Access::Read))
            .filter(|clock| clock.channels > 0)
        {
            findings.good(format!(
                "{0}: can stamp pulses and has {1} pins; wire PPS to one and use pps={0}@PIN",
                path.display(),
                clock.pins
            ));
        }
    }
    live
}

fn listen(path: &Path, baud: Option<u32>) -> Result<Option<Heard>> {
    let opener = Opener::default();
    let port = files::open(&opener, path, Access::ReadWrite)?;
    let before = tcgetattr(&port).ok();
    let heard = Line::open(&opener, path, Timecode::gps(), baud).and_then(observe);
    before
        .iter()
        .for_each(|settings| _ = tcsetattr(&port, SetArg::TCSANOW, settings));
    heard
}

fn observe(mut line: Line) -> Result<Option<Heard>> {
    let (started, mut spectracom) = (Instant::now(), Timecode::spectracom(None));
    let (mut deadline, mut heard, mut carrier_changes) = (SILENCE, None::<Heard>, None);
    while started.elapsed() < deadline {
        let chunk = line.read()?;
        let others = spectracom.push(
            chunk.at,
            &chunk.bytes,
            Some(crate::sys::clock::real().whole_seconds()),
        );
        if heard.is_none() && !chunk.bytes.is_empty() {
            deadline = SEARCH;
        }
        for (kind, message) in chunk
            .messages
            .into_iter()
            .map(|message| ("gps", message))
            .chain(
                others
                    .into_iter()
                    .map(|(_, message)| ("spectracom", message)),
            )
        {
            let heard = heard.get_or_insert_with(|| {
                (deadline, carrier_changes) =
                    (started.elapsed() + OBSERVATION, line.carrier_changes());
                line.fix_baud();
                Heard {
                    kind,
                    baud: line.baud,
                    problem: Some("it sends no time; enable RMC, ZDA or NAV-PVT"),
                    has_carrier_pulse: false,
                }
            });
            match message {
                Message::Time(_) => heard.problem = None,
                Message::Unusable(why) => heard.problem = Some(why),
                _ => {}
            }
        }
    }
    let has_carrier_pulse = line
        .carrier_changes()
        .zip(carrier_changes)
        .is_some_and(|(now, then)| (2..=6).contains(&now.wrapping_sub(then)));
    Ok(heard.map(|heard| Heard {
        has_carrier_pulse,
        ..heard
    }))
}

fn is_pulsing(path: &Path) -> Result<bool> {
    let mut device = PpsDevice::new(files::open(&Opener::default(), path, Access::Read)?)?;
    Ok(device.edges(OBSERVATION)?.iter().any(Option::is_some))
}

/// Those in /dev that are one of `stems` and a number.
fn device_files(stems: &[&str]) -> Vec<PathBuf> {
    let is_wanted =
        |name: &str| stems.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit()));
    let entries = fs::read_dir("/dev")
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| is_wanted(&entry.file_name().to_string_lossy()));
    entries
        .map(|entry| entry.path())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

/// Real ports that are no console, by a name that survives replugging where there is one.
fn serial_ports() -> Vec<PathBuf> {
    let consoles = fs::read_to_string("/proc/consoles").unwrap_or_default();
    let is_candidate = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let has_no_uart = fs::read_to_string(format!("/sys/class/tty/{name}/type"))
            .is_ok_and(|kind| kind.trim() == "0");
        !has_no_uart
            && !consoles
                .lines()
                .any(|line| line.split_whitespace().next() == Some(&name))
    };
    let stable_name = |path: PathBuf| {
        let mut links = fs::read_dir("/dev/serial/by-id")
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        links
            .find(|link| link.canonicalize().is_ok_and(|target| target == path))
            .unwrap_or(path)
    };
    device_files(&["ttyS", "ttyUSB", "ttyACM", "ttyAMA"])
        .into_iter()
        .filter(is_candidate)
        .map(stable_name)
        .collect()
}

fn files_in_use() -> BTreeSet<PathBuf> {
    let entries = |folder: PathBuf| {
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
    };
    entries("/proc".into())
        .flat_map(|process| entries(process.join("fd")))
        .filter_map(|fd| fs::read_link(fd).ok())
        .collect()
}
