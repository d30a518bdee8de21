//! The parts of the running server that source threads use. They reach nothing else of it.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::association::exchange::Credentials;
use crate::host::threads::{Heartbeat, Watchdog, lock};
use crate::live::{Link, Live};
use crate::responder::{Policy, ResponderShared};
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::time::leap_file::LeapTable;
use crate::time::seqlock::Reader;
use crate::time::snapshot::{Reading, Snapshot};

pub struct SourceContext {
    snapshot: Reader<Snapshot>,
    responder: Arc<ResponderShared>,
    policy: Part<ArcSwap<Policy>>,
    links: Part<Mutex<Vec<Link>>>,
    leap_table: Part<ArcSwapOption<LeapTable>>,
    watchdog: Part<Watchdog>,
    opener: Part<Opener>,
}

impl SourceContext {
    pub fn new(live: &Arc<Live>) -> Arc<Self> {
        Arc::new(Self {
            snapshot: live.snapshot.clone(),
            responder: live.shared.clone(),
            policy: Part::of(live, |live| &live.policy),
            links: Part::of(live, |live| &live.links),
            leap_table: Part::of(live, |live| &live.leap_table),
            watchdog: Part::of(live, |live| &live.watchdog),
            opener: Part::of(live, |live| &live.opener),
        })
    }

    pub fn snapshot(&self) -> Snapshot {
        self.snapshot.current()
    }

    /// The served clock's present reading.
    pub fn reading(&self) -> Reading {
        self.snapshot().read(clock::raw())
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

    /// Locks the status of every source, which is indexed by `SourceId`.
    pub fn links(&self) -> MutexGuard<'_, Vec<Link>> {
        lock(&self.links)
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

// BRIDGE: this stands in for `Arc<T>` until the fields of `Live` are shared one by one.
/// A shared handle to one field of `Live`.
struct Part<T> {
    live: Arc<Live>,
    field: fn(&Live) -> &T,
}

impl<T> Part<T> {
    fn of(live: &Arc<Live>, field: fn(&Live) -> &T) -> Self {
        Self {
            live: live.clone(),
            field,
        }
    }
}

impl<T> Deref for Part<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (self.field)(&self.live)
    }
}
