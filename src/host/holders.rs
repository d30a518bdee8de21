//! Finds the other programs that have a device open, as far as `/proc` shows them to this user.

use std::fs;
use std::path::{Path, PathBuf};

pub struct Holder {
    pub pid: u32,
    pub name: String,
    /// Whether it has the device open for some purpose other than to read it. `ldattach` only keeps
    /// a line discipline in place, and the maker of a pty only keeps that from hanging up.
    pub is_bystander: bool,
}

pub fn of(device: &Path) -> Vec<Holder> {
    let Ok(device) = device.canonicalize() else {
        return Vec::new();
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes
        .filter_map(|process| process.file_name().to_str()?.parse().ok())
        .filter(|&pid| pid != std::process::id())
        .filter_map(|pid| holder(pid, &device))
        .collect()
}

fn holder(pid: u32, device: &Path) -> Option<Holder> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let files: Vec<PathBuf> = descriptors
        .filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
        .collect();
    if !files.iter().any(|file| file == device) {
        return None;
    }
    let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
    let name = name.trim().to_owned();
    let makes_ptys =
        device.starts_with("/dev/pts") && files.iter().any(|file| file.ends_with("ptmx"));
    Some(Holder {
        pid,
        is_bystander: makes_ptys || name == "ldattach",
        name,
    })
}
