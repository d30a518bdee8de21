//! The parts of the running server that source threads use. They reach nothing else of it.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::association::Credentials;
use crate::host::threads::{Heartbeat, Watchdog};
use crate::responder::ResponderShared;
use crate::shared::drivers::DriverStatuses;
use crate::shared::served_clock::ServedClock;
use crate::shared::{SampleRequest, SharedLeapTable, SharedPolicy};
use crate::sys::opener::Opener;
use crate::time::snapshot::{Reading, Snapshot};

pub struct SourceContext {
    pub clock: ServedClock,
    pub responder: Arc<ResponderShared>,
    pub policy: SharedPolicy,
    pub drivers: DriverStatuses,
    pub leap_table: SharedLeapTable,
    pub samples_wanted_since: SampleRequest,
    pub watchdog: Arc<Watchdog>,
    pub opener: Arc<Opener>,
}

impl SourceContext {
    pub fn snapshot(&self) -> Snapshot {
        self.clock.snapshot()
    }

    /// The served clock's present reading.
    pub fn reading(&self) -> Reading {
        self.clock.reading()
    }

    /// The trusted symmetric key with this id, as of the last reload.
    pub fn key(&self, id: u32) -> Option<Credentials> {
        let key = self.policy.load().keys.get(&id).cloned();
        key.map(Credentials::Key)
    }

    /// Whether this key lets an unconfigured peer start an association.
    pub fn is_peer_key(&self, id: u32) -> bool {
        self.policy.load().peer_keys.contains(&id)
    }

    /// Has the workers forward this peer's packets, and no longer those of its `old` address.
    pub fn register_peer(&self, peer: SocketAddr, old: Option<SocketAddr>) {
        self.responder.inbox.peers.rcu(|peers| {
            let mut peers = peers.to_vec();
            peers.retain(|other| Some(*other) != old && *other != peer);
            peers.push(peer);
            peers
        });
    }

    /// TAI-UTC by the leap file, at a time that is given in seconds of TAI.
    pub fn tai_offset_at(&self, tai: i64) -> Option<i32> {
        let table = self.leap_table.load_full()?;
        // The table is indexed by UTC, so a first look-up is needed to estimate UTC.
        let utc = tai - i64::from(table.tai_offset(tai)?);
        table.tai_offset(utc)
    }

    /// Puts a thread under the watchdog.
    pub fn watch(&self, thread_name: &str) -> Heartbeat {
        self.watchdog.watch(thread_name)
    }

    pub fn opener(&self) -> &Opener {
        &self.opener
    }
}
