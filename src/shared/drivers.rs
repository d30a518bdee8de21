//! What each source's driver knows and the timekeeper does not.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::host::threads::lock;

#[derive(Clone, Debug, Default)]
pub struct DriverStatus {
    /// The address of the server or peer, once it is known.
    pub address: Option<SocketAddr>,
    /// The association's reachability register.
    pub reach: Option<u8>,
    /// The server's own reference, as its last good packet named it.
    pub reference: Option<String>,
    /// Why the source gives no samples, in words for the operator.
    pub problem: Option<String>,
    /// The last problem that the driver has logged.
    pub logged_problem: Option<String>,
    /// Whether the server takes its time from this one, which is why it gives no samples.
    pub is_following_us: bool,
    /// Why the source's own device cannot be read, and why that of its pulse cannot.
    pub device_fault: Option<String>,
    pub pulse_fault: Option<String>,
    /// Whether a reload has removed the source, so that its thread is to end.
    pub is_removed: bool,
    /// Which edges a pin timestamps.
    pub pulse_edges: Option<&'static str>,
}

impl DriverStatus {
    pub fn fault(&self) -> Option<&String> {
        self.device_fault.as_ref().or(self.pulse_fault.as_ref())
    }
}

#[derive(Clone)]
pub struct DriverStatuses {
    statuses: Arc<Mutex<Vec<DriverStatus>>>,
    /// The events that found the timekeeper's queue or the recorder's full.
    dropped_events: Arc<AtomicU64>,
}

impl DriverStatuses {
    pub fn new(sources: usize) -> Self {
        Self {
            statuses: Arc::new(Mutex::new(vec![DriverStatus::default(); sources])),
            dropped_events: Arc::default(),
        }
    }

    pub fn count_dropped_event(&self) {
        self.dropped_events.fetch_add(1, Relaxed);
    }

    pub fn dropped_events(&self) -> u64 {
        self.dropped_events.load(Relaxed)
    }

    /// Locks the status of every source, which is indexed by `SourceId`.
    pub fn lock(&self) -> MutexGuard<'_, Vec<DriverStatus>> {
        lock(&self.statuses)
    }
}
