//! What sysfs and `/proc/irq` say of a network interface or a character device.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::protocol::frame::parse_mac;
use crate::sys::netlink::LinkInfo;
use crate::sys::nic::RxTx;

fn device_folder(device: &Path) -> Option<PathBuf> {
    let number = fs::metadata(device).ok()?.rdev();
    let (major, minor) = (libc::major(number), libc::minor(number));
    Some(format!("/sys/dev/char/{major}:{minor}").into())
}

/// One of the attributes of the character device at this path.
pub fn device_attribute(device: &Path, name: &str) -> Option<String> {
    let text = fs::read_to_string(device_folder(device)?.join(name)).ok()?;
    Some(text.trim().to_owned())
}

/// Whether the character device at this path belongs to a subsystem, such as `gnss`.
pub fn is_device_of(device: &Path, subsystem: &str) -> bool {
    device_folder(device)
        .and_then(|folder| fs::read_link(folder.join("subsystem")).ok())
        .is_some_and(|link| link.ends_with(subsystem))
}

/// An interface's folder under `/sys/class/net`.
pub struct Interface(PathBuf);

pub struct Interrupt {
    pub number: u32,
    /// As the driver gave it, such as `eth0-TxRx-3`.
    pub name: String,
}

impl Interface {
    /// Gives nothing if the folder is another interface's. sysfs shows the network namespace that
    /// mounted it, which need not be ours, and that one may have an `eth0` of its own.
    pub fn of(link: &LinkInfo) -> Option<Self> {
        let folder = Self(Path::new("/sys/class/net").join(&link.name));
        let is_ours = folder.read("ifindex")?.parse() == Ok(link.index)
            && parse_mac(&folder.read("address")?) == link.mac;
        is_ours.then_some(folder)
    }

    pub fn read(&self, file: &str) -> Option<String> {
        let text = fs::read_to_string(self.0.join(file)).ok()?;
        Some(text.trim().to_owned())
    }

    /// The queues that the network stack, and so AF_XDP, can use.
    pub fn queues(&self) -> RxTx {
        let names = names_in(&self.0.join("queues"));
        let count = |prefix: &str| names.iter().filter(|name| name.starts_with(prefix)).count();
        RxTx {
            receive: count("rx-") as u32,
            transmit: count("tx-") as u32,
        }
    }

    /// The interrupts that the driver has requested.
    pub fn interrupts(&self) -> Vec<Interrupt> {
        let mut numbers = names_in(&self.0.join("device/msi_irqs"));
        if numbers.is_empty() {
            // A virtio device's interrupts are those of the PCI device above it.
            numbers = names_in(&self.0.join("device/../msi_irqs"));
        }
        if numbers.is_empty() {
            numbers.extend(self.read("device/irq"));
        }
        let mut interrupts = Vec::new();
        for number in numbers.iter().filter_map(|number| number.parse().ok()) {
            // Each handler has a folder, beside the interrupt's own files.
            let entries = fs::read_dir(format!("/proc/irq/{number}"));
            for entry in entries.into_iter().flatten().flatten() {
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    let name = entry.file_name().to_string_lossy().into_owned();
                    interrupts.push(Interrupt { number, name });
                }
            }
        }
        interrupts
    }
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect()
}
