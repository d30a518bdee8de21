//! How each interface is being served, as the supervisor publishes it for the monitor.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

pub type InterfaceStatuses = Arc<ArcSwap<Vec<InterfaceStatus>>>;

/// A member of `interfaces` in `/status.json`.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct InterfaceStatus {
    pub name: String,
    /// `zero copy`, `copy`, `generic` or `sockets`.
    pub mode: String,
    /// Why the mode is no faster, and why some requests go to the sockets.
    pub reason: Option<String>,
    /// What raises the `xdp` alarm at present.
    pub faults: Vec<String>,
    /// The queues that have an AF_XDP socket.
    pub queues: usize,
    /// The requests that came while their worker was too far behind.
    pub dropped: u64,
    /// The replies that were counted, and that the kernel then did not send.
    pub unsent: u64,
    pub invalid_descriptors: u64,
    /// How often the driver found no frame to receive into.
    pub fill_ring_empty: u64,
    pub frames_sending: u64,
}
