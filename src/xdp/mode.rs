//! Chooses the fastest mode that is safe on an interface, and says why it is no faster.
//!
//! `serve`, `check` and `tockd-load` all ask here, so they agree. In zero copy the driver receives
//! all of the host's traffic into our frames, so every doubt about it is settled for copy mode.

use std::fmt;

use super::facts::{KernelVersion, NicFacts};
use crate::config::ZeroCopy;
use crate::protocol::kernel::MAX_QUEUES;
use crate::sys::netlink::XdpOffer;
use crate::sys::nic::RxTx;
use crate::sys::xsk::XskOptions;

/// The most frames that a socket's reader may withhold from the driver: those that wait for it,
/// those in its hands, and its replies on their way out.
pub const READER_FRAMES: u32 = 1536;
/// Further frames, for those that are between XDP and the ring, and for drivers that refill in
/// batches. Each of these is at most a NAPI budget of 64.
const SLACK_FRAMES: u32 = 512;
/// In copy mode a frame holds only NTP packets.
const COPY_FRAME_SIZE: u32 = 2048;
/// In zero copy a frame must hold any frame of the host's. XDP takes 256 bytes of it, and igb, igc
/// and ixgbe round the rest down to whole KiB: 2048 would leave 1024.
const ZERO_COPY_FRAME_SIZE: u32 = 4096;
/// What those drivers leave of a frame, less the Ethernet header, two VLAN tags and the FCS.
const MAX_ZERO_COPY_MTU: u32 = 3072 - 26;
/// A frame and its skb_shared_info must fit a page for a native program that takes no fragments.
const MAX_NATIVE_MTU: u32 = 3498;
/// The size of a driver's rings that is assumed if zero copy is forced and the driver does not say.
const ASSUMED_RING: u32 = 4096;
/// From this release igb and igc wake both of a queue's interrupts.
const WAKES_BOTH_INTERRUPTS: KernelVersion = (7, 3);
/// From this release an XDP program can ask the driver for a timestamp.
const READS_TIMESTAMPS: KernelVersion = (6, 3);

// These lists are only for kernels that cannot say what a driver offers. Those kernels are
// finished, so the lists do not grow.
#[rustfmt::skip]
const NATIVE_DRIVERS: &[&str] = &[
    "atlantic", "bnxt_en", "cpsw", "ena", "fec", "fsl_dpa", "fsl_dpaa2_eth", "fsl_enetc", "funeth",
    "i40e", "ice", "igb", "igc", "ixgbe", "ixgbevf", "mana", "mlx4_en", "mlx5_core", "mtk_soc_eth",
    "mvneta", "mvpp2", "netsec", "nfp", "nicvf", "qede", "rvu-nicpf", "sfc", "stmmac", "tun",
    "veth", "vif", "virtio_net",
];
const ZERO_COPY_DRIVERS: &[&str] = &["i40e", "ice", "igc", "ixgbe", "mlx5_core", "stmmac"];
const TIMESTAMP_DRIVERS: &[&str] = &["igc", "mlx4_en", "mlx5_core", "stmmac", "veth"];

/// The drivers that fill their receive ring when they are woken. xsk-rs binds a socket before its
/// fill ring can be filled, and on any other driver, such as idpf or stmmac, the host may then
/// receive nothing more on that queue, with no sign that we could see.
#[rustfmt::skip]
const REFILLING_DRIVERS: &[&str] = &[
    "i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "virtio_net",
];
/// The drivers whose interrupts can be separate for receiving and transmitting.
const SPLIT_INTERRUPT_DRIVERS: &[&str] = &["igb", "igc"];
/// The drivers that send our frames and the host's through one ring. No interface tells this.
const SHARED_RING_DRIVERS: &[&str] = &["igb", "igc", "stmmac", "tsnep", "virtio_net"];

/// How an interface's requests reach a worker, from fastest to slowest.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum XdpMode {
    ZeroCopy,
    Copy,
    Generic,
    /// XDP takes nothing, and the UDP sockets answer.
    #[default]
    Sockets,
}

impl XdpMode {
    /// The spelling in `status`, which is part of the stable interface.
    pub fn name(self) -> &'static str {
        match self {
            Self::ZeroCopy => "zero copy",
            Self::Copy => "copy",
            Self::Generic => "generic",
            Self::Sockets => "sockets",
        }
    }

    pub fn is_native(self) -> bool {
        matches!(self, Self::ZeroCopy | Self::Copy)
    }
}

/// What the operator has asked for.
#[derive(Clone, Copy, Debug)]
pub struct Preferences {
    pub zero_copy: ZeroCopy,
    pub generic: bool,
    pub huge_pages: bool,
    /// Whether the program itself is to send, with XDP_TX.
    pub answers_in_kernel: bool,
}

/// What the facts promised and the kernel then refused, each with its reason.
#[derive(Clone, Debug, Default)]
pub struct Refusals {
    pub native: Option<String>,
    pub zero_copy: Option<String>,
}

/// All that is needed to open one queue's socket.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct QueueLayout {
    pub socket: XskOptions,
    /// The most frames that may be on their way out at once.
    pub send_limit: usize,
    /// Whether the program must be attached anew once the socket is bound. That makes a driver set
    /// its rings up again, and so fill them even if it would not when woken.
    pub needs_new_attach: bool,
}

impl QueueLayout {
    pub fn copying(huge_pages: bool) -> Self {
        let socket = XskOptions {
            zero_copy: false,
            huge_pages,
            frame_size: COPY_FRAME_SIZE,
            receive_frames: READER_FRAMES + SLACK_FRAMES,
            spare_frames: 0,
        };
        Self {
            socket,
            send_limit: usize::MAX,
            needs_new_attach: false,
        }
    }

    /// Has frames enough to fill the driver's receive ring while the reader withholds all it may.
    fn zero_copy(facts: &NicFacts, huge_pages: bool) -> Self {
        let rings = facts.rings.unwrap_or(RxTx {
            receive: ASSUMED_RING,
            transmit: ASSUMED_RING,
        });
        let frames = rings.receive + READER_FRAMES + SLACK_FRAMES;
        // A mapping of huge pages must be a whole number of them.
        let unit = if huge_pages {
            (2 << 20) / ZERO_COPY_FRAME_SIZE
        } else {
            1
        };
        let socket = XskOptions {
            zero_copy: true,
            huge_pages,
            frame_size: ZERO_COPY_FRAME_SIZE,
            receive_frames: frames.next_multiple_of(unit),
            spare_frames: 0,
        };
        // These drivers refill the ring with our frames before they wake the host's queue, so the
        // host could send nothing during a flood unless we leave it room.
        let send_limit = if SHARED_RING_DRIVERS.contains(&facts.driver.as_str()) {
            rings.transmit as usize / 2
        } else {
            usize::MAX
        };
        Self {
            socket,
            send_limit,
            needs_new_attach: obstacle_to_refilling(facts).is_some(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub mode: XdpMode,
    /// How many queues, from the first, get an AF_XDP socket.
    pub queues: u32,
    pub layout: QueueLayout,
    /// Why the mode is no faster and why some requests go to the sockets, as clauses.
    pub reasons: Vec<String>,
}

impl Choice {
    pub fn sockets(reason: String) -> Self {
        Self {
            mode: XdpMode::Sockets,
            queues: 0,
            layout: QueueLayout::copying(false),
            reasons: vec![reason],
        }
    }

    pub fn reason(&self) -> Option<String> {
        (!self.reasons.is_empty()).then(|| self.reasons.join("; "))
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.mode, self.queues) {
            (XdpMode::Sockets, _) => write!(f, "UDP sockets in place of AF_XDP")?,
            (mode, 1) => write!(f, "AF_XDP in {} mode on 1 queue", mode.name())?,
            (mode, queues) => write!(f, "AF_XDP in {} mode on {queues} queues", mode.name())?,
        }
        match self.reason() {
            Some(reason) => write!(f, ": {reason}"),
            None => Ok(()),
        }
    }
}

pub fn choose(facts: &NicFacts, preferences: Preferences, refusals: &Refusals) -> Choice {
    if let Some(reason) = obstacle_to_xdp(facts) {
        return Choice::sockets(reason);
    }
    let not_native = obstacle_to_native(facts, preferences).or(refusals.native.clone());
    let not_zero_copy = obstacle_to_zero_copy(facts, preferences).or(refusals.zero_copy.clone());
    let copying = QueueLayout::copying(preferences.huge_pages);
    let (mode, layout, reason) = match (not_native, not_zero_copy) {
        (Some(reason), _) => (XdpMode::Generic, copying, Some(reason)),
        (None, Some(reason)) => (XdpMode::Copy, copying, Some(reason)),
        (None, None) => {
            let layout = QueueLayout::zero_copy(facts, preferences.huge_pages);
            (XdpMode::ZeroCopy, layout, None)
        }
    };
    let mut reasons = Vec::from_iter(reason);
    // The kernel silently keeps what is sent on a queue beyond the last transmit queue
    // (`__xsk_generic_xmit` in net/xdp/xsk.c).
    let RxTx { receive, transmit } = facts.queues;
    let queues = receive.min(transmit).min(MAX_QUEUES);
    if queues < receive {
        reasons.push(format!(
            "only {queues} of its {receive} receive queues can send, so the sockets serve the rest"
        ));
    }
    Choice {
        mode,
        queues,
        layout,
        reasons,
    }
}

fn offer(facts: &NicFacts) -> XdpOffer {
    let driver = facts.driver.as_str();
    facts.offer.unwrap_or(XdpOffer {
        // Trying does no harm: a driver without native XDP refuses, and generic mode follows.
        native: NATIVE_DRIVERS.contains(&driver) || facts.is_driver_out_of_tree,
        zero_copy: ZERO_COPY_DRIVERS.contains(&driver),
        timestamps: None,
    })
}

fn obstacle_to_xdp(facts: &NicFacts) -> Option<String> {
    if let Some(option) = facts.kernel.missing_option {
        return Some(format!(
            "this kernel was built without {option}; use one that has it"
        ));
    }
    if facts.link.mac.is_none() {
        return Some("it is not Ethernet".into());
    }
    // hv_netvsc hands a native program to its virtual function, which the host may add at any
    // time, and whose frames our sockets refuse. A generic program would leave LRO switched off.
    if facts.driver == "hv_netvsc" || facts.master_driver.as_deref() == Some("hv_netvsc") {
        return Some(
            "under hv_netvsc a request can come by a virtual function that AF_XDP cannot serve"
                .into(),
        );
    }
    None
}

fn obstacle_to_native(facts: &NicFacts, preferences: Preferences) -> Option<String> {
    let NicFacts { driver, link, .. } = facts;
    let max_mtu = match driver.as_str() {
        "igc" | "stmmac" => 1500,
        "i40e" | "ice" | "igb" | "ixgbe" => MAX_ZERO_COPY_MTU,
        _ => MAX_NATIVE_MTU,
    };
    if preferences.generic {
        Some("xdp.generic is set".into())
    } else if link.kind == "bond" {
        // A native program would run on the members, whose frames the bond's sockets refuse.
        Some("it is a bond; name its members for native XDP".into())
    } else if !offer(facts).native {
        Some(format!("its driver, {driver}, offers no native XDP"))
    } else if link.mtu > max_mtu {
        Some(format!(
            "its MTU of {} is too large for native XDP; lower it to {max_mtu} or less",
            link.mtu
        ))
    } else {
        None
    }
}

fn obstacle_to_zero_copy(facts: &NicFacts, preferences: Preferences) -> Option<String> {
    if preferences.zero_copy == ZeroCopy::Off {
        return Some("xdp.zero_copy is off".into());
    }
    if !offer(facts).zero_copy {
        return Some(format!(
            "its driver, {}, offers no zero-copy mode on this kernel",
            facts.driver
        ));
    }
    if facts.link.mtu > MAX_ZERO_COPY_MTU {
        return Some(format!(
            "the host's frames would not fit zero-copy buffers at an MTU of {}; lower it to \
             {MAX_ZERO_COPY_MTU} or less",
            facts.link.mtu
        ));
    }
    // XDP_TX copies a zero-copy frame to one without headroom (`xdp_convert_zc_to_xdp_frame`), and
    // virtio-net drops that for want of room for its own header.
    if preferences.answers_in_kernel && facts.driver == "virtio_net" {
        return Some(
            "xdp.answer_in_kernel is set, and virtio_net drops such answers in zero-copy mode"
                .into(),
        );
    }
    // Without a carrier stmmac refuses the bind only after it has switched its ring to our frames.
    if facts.driver == "stmmac" && !facts.link.has_carrier {
        return Some("stmmac cannot enter zero-copy mode without a carrier".into());
    }
    if preferences.zero_copy == ZeroCopy::On {
        return None;
    }
    if let Some(feature) = facts.missing_virtio_feature {
        return Some(format!(
            "the hypervisor gives this virtio device no {feature}, which zero-copy mode needs"
        ));
    }
    if facts.rings.is_none() {
        return Some("its driver does not say how large its rings are".into());
    }
    obstacle_to_refilling(facts)
}

/// Why waking the socket may not make the driver refill its ring and send.
///
/// With separate receive and transmit interrupts, a wake-up raises only one of them. igb then stops
/// receiving for the whole host, and igc keeps our replies until other traffic leaves.
fn obstacle_to_refilling(facts: &NicFacts) -> Option<String> {
    if !REFILLING_DRIVERS.contains(&facts.driver.as_str()) {
        return Some(format!(
            "its driver, {}, is not known to keep the host's traffic flowing in zero-copy mode",
            facts.driver
        ));
    }
    let can_be_split = SPLIT_INTERRUPT_DRIVERS.contains(&facts.driver.as_str());
    if can_be_split && facts.kernel.version >= WAKES_BOTH_INTERRUPTS {
        return None;
    }
    if facts.interrupts.iter().any(|name| is_transmit_only(name)) {
        return Some(
            "it has separate receive and transmit interrupts, with which zero-copy mode stalls on \
             this kernel; more queues (`ethtool -L`) pair them on most NICs"
                .into(),
        );
    }
    if can_be_split && facts.interrupts.is_empty() {
        return Some("its interrupts cannot be seen, so zero-copy mode may be unsafe".into());
    }
    None
}

fn is_transmit_only(interrupt: &str) -> bool {
    let stem = interrupt.trim_end_matches(|letter: char| letter.is_ascii_digit());
    stem.len() < interrupt.len() && stem.ends_with("-tx-")
}

/// Why an XDP program in `mode` cannot read this NIC's hardware timestamps.
pub fn obstacle_to_timestamps(facts: &NicFacts, mode: XdpMode) -> Option<String> {
    let driver = facts.driver.as_str();
    let has_function = offer(facts)
        .timestamps
        .unwrap_or(TIMESTAMP_DRIVERS.contains(&driver));
    let cause = if !mode.is_native() {
        "in generic mode".into()
    } else if facts.kernel.version < READS_TIMESTAMPS {
        "before Linux 6.3".into()
    } else if !has_function {
        format!("from its driver, {driver}")
    } else if !facts.kernel.has_btf {
        "on a kernel built without CONFIG_DEBUG_INFO_BTF".into()
    } else {
        return None;
    };
    Some(format!("XDP cannot read hardware timestamps {cause}"))
}

#[cfg(test)]
pub(super) mod tests;
