//! What a worker thread is handed.

use std::sync::Arc;

use anyhow::Result;

use crate::host::threads::Watchdog;
use crate::protocol::nts::cookie::Nonces;
use crate::responder::{Responder, ResponderShared};
use crate::shared::SharedPolicy;
use crate::shared::counters::{CounterRegistry, ReplyPath};
use crate::shared::timestamping::TimestampingNic;
use crate::sys;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;

#[derive(Clone)]
pub struct WorkerContext {
    pub snapshot: Reader<Snapshot>,
    pub policy: SharedPolicy,
    pub shared: Arc<ResponderShared>,
    pub nics: Vec<TimestampingNic>,
    pub counters: CounterRegistry,
    pub watchdog: Arc<Watchdog>,
}

impl WorkerContext {
    /// A responder for one worker, whose counters the monitor will find.
    pub fn responder(&self, path: ReplyPath, core: usize) -> Result<Responder> {
        Ok(Responder::new(
            self.shared.clone(),
            self.counters.add_worker(path, core),
            fastrand::Rng::with_seed(sys::random()?),
            Nonces::new(sys::random()?),
        ))
    }

    /// The NIC with this interface index, if it has been asked for hardware timestamps.
    pub fn timestamping_nic(&self, index: u32) -> Option<TimestampingNic> {
        self.nics.iter().find(|one| one.nic.index == index).cloned()
    }
}
