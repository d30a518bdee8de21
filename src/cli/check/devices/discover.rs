//! Lists the machine's serial ports and timing devices, without opening any of them.

use std::fs;
use std::path::{Path, PathBuf};

/// The `type` that sysfs gives a serial port with no UART behind it (`PORT_UNKNOWN`).
const NO_UART: &str = "0";

/// The paths in a folder. A folder that cannot be read counts as empty.
fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    match fs::read_dir(folder) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => Vec::new(),
    }
}

fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

/// The files in /dev whose names are one of `stems` and a number, in order.
pub fn device_files(stems: &[&str]) -> Vec<PathBuf> {
    let mut devices = entries("/dev");
    devices.retain(|path| {
        stems.contains(&file_name(path).trim_end_matches(|c: char| c.is_ascii_digit()))
    });
    devices.sort();
    devices
}

/// The serial ports that have hardware behind them and are not consoles.
pub fn serial_ports() -> Vec<PathBuf> {
    let consoles = fs::read_to_string("/proc/consoles").unwrap_or_default();
    let mut ports = Vec::new();
    for path in device_files(&["ttyS", "ttyUSB", "ttyACM", "ttyAMA", "gnss"]) {
        let name = file_name(&path);
        let has_no_uart = fs::read_to_string(format!("/sys/class/tty/{name}/type"))
            .is_ok_and(|port_type| port_type.trim() == NO_UART);
        let is_console = consoles
            .lines()
            .any(|line| line.split_whitespace().next() == Some(&name));
        if !has_no_uart && !is_console {
            ports.push(stable_name(path));
        }
    }
    ports
}

/// The port's link in /dev/serial/by-id, which survives replugging, or else `port` itself.
fn stable_name(port: PathBuf) -> PathBuf {
    entries("/dev/serial/by-id")
        .into_iter()
        .find(|link| link.canonicalize().is_ok_and(|target| target == port))
        .unwrap_or(port)
}
