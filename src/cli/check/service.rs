//! The dry run of `tockd serve`: its own checks, each driver's, and what its service would be
//! denied.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use nix::unistd::Uid;

use super::findings::Findings;
use super::ports::running_time_daemons;
use crate::config::source::{Kind, Pps};
use crate::config::{DEFAULT_FILE, Settings};
use crate::daemon::preflight;
use crate::host::files::Unavailable;
use crate::sources::driver_for;

/// The package's unit, and the only folders in which it lets the server write.
const UNIT: &str = "/lib/systemd/system/tockd.service";
const WRITABLE_FOLDERS: [&str; 3] = ["/run", "/var/log", "/var/lib/tockd"];

pub fn check(settings: &Settings, file: Option<&Path>, findings: &mut Findings) {
    // With no source at all, `check` goes looking for one.
    if !settings.source.is_empty() {
        findings.value_or_problem(settings.require_usable_source());
    }
    for result in preflight::checks(settings) {
        findings.value_or_problem(result);
    }
    let daemons = running_time_daemons();
    let is_already_serving = daemons.iter().any(|name| name == "tockd");
    for source in &settings.source {
        let result = driver_for(&source.kind).verify(source, settings);
        let can_be_awaited = result.as_ref().is_err_and(|error| {
            let is_ours = is_already_serving && error.to_string().contains("in use");
            error.is::<Unavailable>() && (settings.source.len() > 1 || is_ours)
        });
        if can_be_awaited {
            findings.value_or_note(result);
        } else {
            findings.value_or_problem(result);
        }
    }
    check_host_clock(settings, &daemons, findings);
    if file == Some(Path::new(DEFAULT_FILE)) && Path::new(UNIT).exists() {
        check_unit(settings, findings);
    }
}

/// Exactly one program should steer the host's clock.
fn check_host_clock(settings: &Settings, daemons: &[String], findings: &mut Findings) {
    let others: Vec<_> = daemons
        .iter()
        .filter(|name| *name != "tockd")
        .cloned()
        .collect();
    if preflight::is_clock_out_of_reach(settings) {
        findings.note(preflight::CLOCK_OUT_OF_REACH);
    } else if settings.clock.steer_host && !others.is_empty() {
        findings.note(format!(
            "{} would steer this host's clock too; stop it, or remove clock.steer_host",
            others.join(" and ")
        ));
    } else if !settings.clock.steer_host && others.is_empty() {
        findings.note("nothing keeps this host's own clock right; clock.steer_host would");
    }
}

fn check_unit(settings: &Settings, findings: &mut Findings) {
    if !Uid::effective().is_root() {
        findings.note("the service starts as root, so run this with sudo to see what it will find");
    }
    for path in written_paths(settings) {
        findings.value_or_problem(require_writable_by_unit(&path));
    }
}

fn written_paths(settings: &Settings) -> Vec<PathBuf> {
    let mut paths = vec![settings.state_dir.clone()];
    paths.extend(settings.record.clone());
    for source in &settings.source {
        if let Kind::Sock(path) | Kind::Pps(Pps::Sock(path)) | Kind::Wwvb(Pps::Sock(path)) =
            &source.kind
        {
            paths.push(path.clone());
        }
        if let Some(Pps::Sock(path)) = &source.pps {
            paths.push(path.clone());
        }
    }
    paths
}

fn require_writable_by_unit(path: &Path) -> Result<()> {
    let is_in = |folder: &&str| path.starts_with(folder) || path.starts_with("/var/run");
    let is_changed = Path::new("/etc/systemd/system/tockd.service.d").exists();
    if is_changed || WRITABLE_FOLDERS.iter().any(is_in) {
        return Ok(());
    }
    Err(anyhow!(
        "the service may not write {}; put it under {}, or add it to ReadWritePaths with \
         `systemctl edit tockd`",
        path.display(),
        WRITABLE_FOLDERS.join(" or ")
    ))
}
