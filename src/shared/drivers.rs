//! What each source's driver knows and the timekeeper does not.

use std::net::SocketAddr;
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
}

#[derive(Clone)]
pub struct DriverStatuses(Arc<Mutex<Vec<DriverStatus>>>);

impl DriverStatuses {
    pub fn new(sources: usize) -> Self {
        Self(Arc::new(Mutex::new(vec![DriverStatus::default(); sources])))
    }

    /// Locks the status of every source, which is indexed by `SourceId`.
    pub fn lock(&self) -> MutexGuard<'_, Vec<DriverStatus>> {
        lock(&self.0)
    }
}
