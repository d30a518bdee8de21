//! Finds the other programs that have a device open, as far as `/proc` shows them to this user.

use std::fs;
use std::os::unix::fs::MetadataExt;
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

/// Each container has ptys of its own, whose names and numbers are also those of others.
fn is_namesake(descriptor: &Path, device: &Path) -> bool {
    let file_system = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
    device.starts_with("/dev/pts") && file_system(descriptor) != file_system(device)
}

fn holder(pid: u32, device: &Path) -> Option<Holder> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let mut files: Vec<PathBuf> = Vec::new();
    let mut has_device = false;
    for descriptor in descriptors.map(|entry| entry.path()) {
        if let Ok(file) = fs::read_link(&descriptor) {
            has_device |= file == device && !is_namesake(&descriptor, device);
            files.push(file);
        }
    }
    if !has_device {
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

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn a_pty_is_held_only_through_its_own_file_system() {
        let pty = nix::pty::openpty(None, None).unwrap();
        let descriptor_of = |file: &dyn AsRawFd| format!("/proc/self/fd/{}", file.as_raw_fd());
        let own = descriptor_of(&pty.slave);
        let device = fs::read_link(&own).unwrap();
        assert!(holder(std::process::id(), &device).is_some());
        assert!(!is_namesake(own.as_ref(), &device));

        let elsewhere = tempfile::tempfile().unwrap();
        assert!(is_namesake(descriptor_of(&elsewhere).as_ref(), &device));
    }
}
