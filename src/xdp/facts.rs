//! Asks the kernel what an interface and its driver offer XDP. It changes nothing.

use std::fs;
use std::path::Path;

use crate::host::sysfs;
use crate::sys::netlink::{self, LinkInfo, XdpOffer};
use crate::sys::nic::{Nic, RxTx};
use crate::sys::{bpf, xsk};

// Bits of a virtio device's features (Virtio 1.2, section 6).
const VIRTIO_F_ACCESS_PLATFORM: usize = 33;
const VIRTIO_F_RING_RESET: usize = 40;

/// A kernel's major and minor version.
pub type KernelVersion = (u32, u32);

#[derive(Clone, Debug, Default)]
pub struct KernelFacts {
    pub version: KernelVersion,
    /// A build option that AF_XDP needs and this kernel lacks.
    pub missing_option: Option<&'static str>,
    /// Whether it describes its own types, without which XDP cannot call the driver for timestamps.
    pub has_btf: bool,
}

impl KernelFacts {
    pub fn gather() -> Self {
        let missing_option = if !bpf::has_system_call() {
            Some("CONFIG_BPF_SYSCALL")
        } else if !xsk::is_in_kernel() {
            Some("CONFIG_XDP_SOCKETS")
        } else {
            None
        };
        Self {
            version: kernel_version().unwrap_or_default(),
            missing_option,
            has_btf: Path::new("/sys/kernel/btf/vmlinux").exists(),
        }
    }
}

fn kernel_version() -> Option<KernelVersion> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

#[derive(Clone, Debug, Default)]
pub struct NicFacts {
    pub kernel: KernelFacts,
    pub link: LinkInfo,
    pub driver: String,
    /// Whether the driver was built apart from the kernel, so that no list of drivers can have it.
    pub is_driver_out_of_tree: bool,
    /// The driver of the device that this one is a member of.
    pub master_driver: Option<String>,
    /// Nothing if the kernel is too old to say.
    pub offer: Option<XdpOffer>,
    pub queues: RxTx,
    pub rings: Option<RxTx>,
    /// The names of the NIC's interrupts, which most drivers request only while it is up.
    pub interrupts: Vec<String>,
    pub strips_vlan_tags: bool,
    /// A feature that zero copy needs and this virtio device lacks, by its name in QEMU.
    pub missing_virtio_feature: Option<&'static str>,
}

impl NicFacts {
    /// `links` are all the host's interfaces. Gives nothing if this one is not among them.
    pub fn gather(nic: &Nic, kernel: &KernelFacts, links: &[LinkInfo]) -> Option<Self> {
        let link = links.iter().find(|link| link.index == nic.index)?;
        let master = links.iter().find(|other| Some(other.index) == link.master);
        let driver = match nic.driver().as_deref() {
            // stmmac names itself after the MAC that it drives.
            Some("st_mac100" | "st_gmac" | "st_xgmac") => "stmmac".to_owned(),
            name => name.unwrap_or("unknown").to_owned(),
        };
        let folder = sysfs::Interface::of(link);
        // sysfs comes first: with XDP attached, virtio-net counts its extra queues as channels.
        let queues = folder.as_ref().map(sysfs::Interface::queues);
        let queues = queues.or_else(|| nic.channels()).unwrap_or_default();
        let interrupts = folder.iter().flat_map(sysfs::Interface::interrupts);
        Some(Self {
            kernel: kernel.clone(),
            link: link.clone(),
            master_driver: master.and_then(|master| Nic::find(&master.name).ok()?.driver()),
            offer: netlink::xdp_offer(nic.index),
            queues: RxTx {
                receive: queues.receive.max(1),
                transmit: queues.transmit.max(1),
            },
            rings: nic.ring_sizes(),
            interrupts: interrupts.map(|interrupt| interrupt.name).collect(),
            strips_vlan_tags: nic.strips_vlan_tags(),
            missing_virtio_feature: folder
                .filter(|_| driver == "virtio_net")
                .and_then(|folder| missing_virtio_feature(&folder.read("device/features")?)),
            is_driver_out_of_tree: is_out_of_tree(&driver),
            driver,
        })
    }
}

/// The letter is from the kernel's Documentation/admin-guide/tainted-kernels.rst.
fn is_out_of_tree(module: &str) -> bool {
    fs::read_to_string(format!("/sys/module/{module}/taint")).is_ok_and(|taint| taint.contains('O'))
}

/// `features` has a digit for each bit, lowest first. virtio-net offers zero copy on every device,
/// but can bind only one that uses the DMA API and can reset a single queue.
fn missing_virtio_feature(features: &str) -> Option<&'static str> {
    let lacks = |bit: usize| features.as_bytes().get(bit) != Some(&b'1');
    if lacks(VIRTIO_F_ACCESS_PLATFORM) {
        Some("iommu_platform")
    } else if lacks(VIRTIO_F_RING_RESET) {
        Some("queue_reset")
    } else {
        None
    }
}
