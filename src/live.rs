//! What the threads of a running server share.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};
use serde::{Deserialize, Serialize};

use crate::host::threads::{Watchdog, lock};
use crate::protocol::nts::cookie::Nonces;
use crate::responder::{Policy, Responder, ResponderShared};
use crate::stats::{Tally, TallyWords};
use crate::sys::bpf::Memory;
use crate::sys::nic::Nic;
use crate::sys::opener::Opener;
use crate::sys::{self, clock};
use crate::time::leap_file::LeapTable;
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;
use crate::time::snapshot::{Reading, Snapshot};
use crate::timekeeper::report::Report;

/// Rounds of the supervisor, four to a second, after which a silent thread is not answering.
const UNHEALTHY_ROUNDS: u32 = 8;

/// What a source's reader knows and the timekeeper does not.
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub address: Option<SocketAddr>,
    pub reach: Option<u8>,
    pub follows: Option<String>,
    pub problem: Option<String>,
}

pub struct Certificate {
    pub tls: Arc<rustls::ServerConfig>,
    pub chain: Vec<rustls::pki_types::CertificateDer<'static>>,
    /// Unix time.
    pub expires: i64,
}

/// A card that has a clock, and has been asked to stamp packets.
#[derive(Clone)]
pub struct CardClock {
    pub nic: Nic,
    pub map: Reader<NicMap>,
}

pub enum Counters {
    Worker(Tally),
    Kernel(Arc<Memory>),
}

pub const PATHS: &[&str] = &["xdp", "socket", "kernel"];

pub struct Counted {
    /// One of `PATHS`.
    pub path: &'static str,
    /// The worker's core, or the interface for the kernel.
    pub worker: String,
    pub counters: Counters,
}

impl Counted {
    pub fn tallies(&self) -> &[TallyWords] {
        match &self.counters {
            Counters::Worker(tally) => std::slice::from_ref(tally.words()),
            Counters::Kernel(memory) => memory.words().as_chunks().0,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct InterfaceStatus {
    pub name: String,
    pub mode: String,
    pub queues: usize,
    pub dropped: u64,
    pub invalid_descriptors: u64,
    pub frames_sending: u64,
}

pub struct Live {
    pub snapshot: Reader<Snapshot>,
    pub policy: ArcSwap<Policy>,
    pub shared: Arc<ResponderShared>,
    pub report: ArcSwap<Report>,
    pub links: Mutex<Vec<Link>>,
    pub leap_table: ArcSwapOption<LeapTable>,
    pub certificate: ArcSwapOption<Certificate>,
    pub cards: Vec<CardClock>,
    /// Requests that came from one of `cards` to a socket, and were served without its stamp.
    pub unstamped_on_sockets: AtomicU64,
    pub counted: Mutex<Vec<Counted>>,
    pub interfaces: Mutex<Vec<InterfaceStatus>>,
    /// Key exchanges begun, and those that gave cookies.
    pub key_exchanges: [AtomicU64; 2],
    pub watchdog: Watchdog,
    pub is_stopping: AtomicBool,
    pub opener: Opener,
}

impl Live {
    pub fn reading(&self) -> Reading {
        self.snapshot.current().read(clock::raw())
    }

    /// A worker that is started again on the same core goes on with the same counters.
    pub fn responder(&self, path: &'static str, core: usize) -> Result<Responder> {
        let (mut counted, worker) = (lock(&self.counted), core.to_string());
        let known = counted.iter().find_map(|entry| match &entry.counters {
            Counters::Worker(tally) if entry.path == path && entry.worker == worker => {
                Some(tally.clone())
            }
            _ => None,
        });
        let tally = known.unwrap_or_else(|| {
            let tally = Tally::default();
            counted.push(Counted {
                path,
                worker,
                counters: Counters::Worker(tally.clone()),
            });
            tally
        });
        Ok(Responder::new(
            self.shared.clone(),
            tally,
            fastrand::Rng::with_seed(sys::random()?),
            Nonces(sys::random()?),
        ))
    }

    /// The cards whose clocks cannot be followed at present.
    pub fn failing_cards(&self) -> impl Iterator<Item = &CardClock> {
        self.cards
            .iter()
            .filter(|card| !card.map.current().is_current(clock::raw()))
    }

    /// Why clients should not be sent here.
    pub fn trouble(&self) -> Option<String> {
        if self.is_stopping.load(Relaxed) {
            Some("stopping".into())
        } else if !self.reading().is_synchronised() {
            Some("not synchronised".into())
        } else if let Some(card) = self
            .failing_cards()
            .find(|_| self.policy.load().needs_hardware)
        {
            Some(format!("{} gives no hardware stamps", card.nic.name))
        } else {
            self.watchdog
                .silent_for(UNHEALTHY_ROUNDS)
                .map(|name| format!("the {name} thread is stuck"))
        }
    }
}
