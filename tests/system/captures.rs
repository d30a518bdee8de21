//! Real receivers' recorded output, against the right answers and against real gpsd.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::needs;
use crate::support::process::{Run, program};

/// gpsd misreads these. It loses two of the seven satellites that the first receiver says it uses,
/// and takes two thirds of the second one's list for all of it.
const MISREAD_BY_GPSD: [&str; 2] = ["beidou-bd.log", "garmin17n.log"];

fn captures() -> Option<Vec<PathBuf>> {
    let folder = needs::captures()?;
    let captures: Vec<_> = ["receivers", "receivers/more", "receivers/constructed"]
        .into_iter()
        .flat_map(|name| fs::read_dir(folder.join(name)).unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("log".as_ref()))
        .collect();
    assert!(!captures.is_empty());
    Some(captures)
}

fn decode(capture: &Path) -> Run {
    Run::of(
        Command::new(program("tockd"))
            .args(["decode", "--format", "gps"])
            .arg(capture),
    )
}

#[test]
fn every_capture_decodes_to_its_expected_seconds() {
    for capture in captures().unwrap_or_default() {
        let expected = fs::read_to_string(capture.with_extension("expected")).unwrap();
        assert_eq!(decode(&capture).success(), expected, "{capture:?}");
    }
}

/// The satellites used and seen in each of gpsd's reports, worded as `tockd decode` words them.
/// gpsd lists a satellite once for each of its signals, so the distinct ones are counted.
fn counts_by_gpsd(capture: &Path) -> Vec<String> {
    let output = Command::new(program("gpsdecode-13"))
        .stdin(fs::File::open(capture).unwrap())
        .output()
        .unwrap();
    let counts = |line: &str| {
        let report: Value = serde_json::from_str(line).ok()?;
        let satellites = report["satellites"].as_array()?;
        let count = |only_used: bool| {
            let chosen = satellites
                .iter()
                .filter(|one| !only_used || one["used"] == true);
            let ids = chosen.map(|one| format!("{} {} {}", one["gnssid"], one["svid"], one["PRN"]));
            ids.collect::<BTreeSet<_>>().len()
        };
        Some(format!(
            " {} satellites used, {} seen",
            count(true),
            count(false)
        ))
    };
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(counts)
        .collect()
}

/// gpsd reports at the end of each list, so a capture in NMEA alone is cut after its last.
fn up_to_last_list(mut bytes: Vec<u8>) -> Vec<u8> {
    let last_list = bytes.windows(4).rposition(|window| window == b"GSV,");
    if let Some(start) = last_list
        && !bytes.windows(2).any(|window| window == b"\xb5\x62")
        && let Some(length) = bytes[start..].iter().position(|&byte| byte == b'\n')
    {
        bytes.truncate(start + length + 1);
    }
    bytes
}

#[test]
fn satellite_counts_agree_with_gpsd() {
    let Some(captures) = captures() else {
        return;
    };
    let cut = tempfile::NamedTempFile::new().unwrap();
    let mut compared = 0;
    for capture in captures {
        fs::write(&cut, up_to_last_list(fs::read(&capture).unwrap())).unwrap();
        let theirs = counts_by_gpsd(cut.path());
        if theirs.is_empty() || MISREAD_BY_GPSD.iter().any(|name| capture.ends_with(name)) {
            continue;
        }
        // A receiver that lists its satellites in both NMEA and UBX gets several reports an epoch.
        let ours = decode(cut.path()).err;
        let agrees = theirs
            .iter()
            .rev()
            .take(3)
            .any(|counts| ours.contains(counts));
        assert!(agrees, "{capture:?}: {ours} against {:?}", theirs.last());
        compared += 1;
    }
    assert!(compared >= 30, "only {compared} were compared");
}
