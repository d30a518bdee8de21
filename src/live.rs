//! What the threads of a running server share.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::host::threads::Watchdog;
use crate::responder::{Policy, ResponderShared};
use crate::shared::counters::{CounterRegistry, ReplyPath};
use crate::shared::interfaces::InterfaceStatuses;
use crate::shared::timestamping::TimestampingNic;
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::time::leap_file::LeapTable;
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

pub const PATHS: &[&str] = ReplyPath::NAMES;

pub struct Live {
    pub snapshot: Reader<Snapshot>,
    pub policy: Arc<ArcSwap<Policy>>,
    pub shared: Arc<ResponderShared>,
    pub report: ArcSwap<Report>,
    pub links: Mutex<Vec<Link>>,
    pub leap_table: ArcSwapOption<LeapTable>,
    pub certificate: ArcSwapOption<Certificate>,
    pub nics: Vec<TimestampingNic>,
    pub counters: CounterRegistry,
    pub interfaces: InterfaceStatuses,
    /// Key exchanges begun, and those that gave cookies.
    pub key_exchanges: [AtomicU64; 2],
    pub watchdog: Arc<Watchdog>,
    pub is_stopping: AtomicBool,
    pub opener: Opener,
}

impl Live {
    pub fn reading(&self) -> Reading {
        self.snapshot.current().read(clock::raw())
    }

    /// Why clients should not be sent here.
    pub fn trouble(&self) -> Option<String> {
        let unfollowed = self.nics.iter().find(|one| !one.is_followed(clock::raw()));
        if self.is_stopping.load(Relaxed) {
            Some("stopping".into())
        } else if !self.reading().is_synchronised() {
            Some("not synchronised".into())
        } else if let Some(one) = unfollowed.filter(|_| self.policy.load().needs_hardware) {
            Some(format!("{} gives no hardware stamps", one.nic.name))
        } else {
            self.watchdog
                .silent_for(UNHEALTHY_ROUNDS)
                .map(|name| format!("the {name} thread is stuck"))
        }
    }
}
