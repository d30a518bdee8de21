//! Creates the handles that threads share, and picks out those that each thread is given. Only
//! start-up ever holds them all.

use std::sync::Arc;

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};

use super::host_clock::HostClockContext;
use super::reloadable::Reloadable;
use super::supervisor::SupervisorContext;
use crate::config::Settings;
use crate::host::threads::Watchdog;
use crate::monitor::MonitorContext;
use crate::responder::ResponderShared;
use crate::shared::counters::CounterRegistry;
use crate::shared::drivers::DriverStatuses;
use crate::shared::interfaces::InterfaceStatuses;
use crate::shared::nts::{KeyExchangeCounts, SharedCertificate};
use crate::shared::reports::{Reporter, SharedReport};
use crate::shared::served_clock::ServedClock;
use crate::shared::stop_flag::StopFlag;
use crate::shared::timestamping::TimestampingNic;
use crate::shared::{ReloadRefusal, SampleRequest, SharedLeapTable, SharedPolicy};
use crate::sources::SourceContext;
use crate::sys;
use crate::sys::opener::Opener;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
use crate::workers::WorkerContext;
use crate::workers::key_exchange::KeyExchangeContext;

pub struct Handles {
    snapshot: Reader<Snapshot>,
    policy: SharedPolicy,
    pub responder: Arc<ResponderShared>,
    pub report: SharedReport,
    pub drivers: DriverStatuses,
    pub leap_table: SharedLeapTable,
    pub samples_wanted_since: SampleRequest,
    certificate: SharedCertificate,
    pub nics: Vec<TimestampingNic>,
    counters: CounterRegistry,
    pub interfaces: InterfaceStatuses,
    key_exchanges: Arc<KeyExchangeCounts>,
    pub watchdog: Arc<Watchdog>,
    stop_flag: StopFlag,
    opener: Arc<Opener>,
    reload_refusal: ReloadRefusal,
}

impl Handles {
    pub fn new(
        settings: &Settings,
        snapshot: Reader<Snapshot>,
        reloadable: Reloadable,
        nics: Vec<TimestampingNic>,
        opener: Opener,
    ) -> Result<Self> {
        Ok(Self {
            snapshot,
            policy: Arc::new(ArcSwap::from_pointee(reloadable.policy)),
            responder: ResponderShared::new(
                settings,
                &mut fastrand::Rng::with_seed(sys::random()?),
            ),
            report: SharedReport::default(),
            drivers: DriverStatuses::new(settings.numbered_sources().len()),
            leap_table: Arc::new(ArcSwapOption::from_pointee(reloadable.leap_table)),
            certificate: Arc::new(ArcSwapOption::from_pointee(reloadable.certificate)),
            samples_wanted_since: SampleRequest::default(),
            nics,
            counters: CounterRegistry::default(),
            interfaces: InterfaceStatuses::default(),
            key_exchanges: Arc::default(),
            watchdog: Arc::default(),
            stop_flag: StopFlag::default(),
            opener: Arc::new(opener),
            reload_refusal: ReloadRefusal::default(),
        })
    }

    pub fn clock(&self) -> ServedClock {
        ServedClock::new(self.snapshot.clone())
    }

    pub fn reporter(&self) -> Reporter {
        Reporter {
            timekeeper: self.report.clone(),
            drivers: self.drivers.clone(),
            clock: self.clock(),
        }
    }

    pub fn for_worker(&self) -> WorkerContext {
        WorkerContext {
            snapshot: self.snapshot.clone(),
            policy: self.policy.clone(),
            shared: self.responder.clone(),
            nics: self.nics.clone(),
            counters: self.counters.clone(),
            watchdog: self.watchdog.clone(),
        }
    }

    pub fn for_sources(&self) -> SourceContext {
        SourceContext {
            clock: self.clock(),
            responder: self.responder.clone(),
            policy: self.policy.clone(),
            drivers: self.drivers.clone(),
            leap_table: self.leap_table.clone(),
            samples_wanted_since: self.samples_wanted_since.clone(),
            watchdog: self.watchdog.clone(),
            opener: self.opener.clone(),
        }
    }

    pub fn for_key_exchange(&self) -> KeyExchangeContext {
        KeyExchangeContext {
            clock: self.clock(),
            policy: self.policy.clone(),
            certificate: self.certificate.clone(),
            counts: self.key_exchanges.clone(),
            watchdog: self.watchdog.clone(),
        }
    }

    pub fn for_host_clock(&self) -> HostClockContext {
        HostClockContext {
            clock: self.clock(),
            report: self.report.clone(),
            stop_flag: self.stop_flag.clone(),
            watchdog: self.watchdog.clone(),
        }
    }

    pub fn for_monitor(&self) -> MonitorContext {
        MonitorContext {
            reload_refusal: self.reload_refusal.clone(),
            responder: self.responder.clone(),
            reporter: self.reporter(),
            policy: self.policy.clone(),
            nics: self.nics.clone(),
            counters: self.counters.clone(),
            interfaces: self.interfaces.clone(),
            certificate: self.certificate.clone(),
            key_exchanges: self.key_exchanges.clone(),
            watchdog: self.watchdog.clone(),
            stop_flag: self.stop_flag.clone(),
        }
    }

    pub fn for_supervisor(&self) -> SupervisorContext {
        SupervisorContext {
            reload_refusal: self.reload_refusal.clone(),
            policy: self.policy.clone(),
            certificate: self.certificate.clone(),
            leap_table: self.leap_table.clone(),
            report: self.report.clone(),
            watchdog: self.watchdog.clone(),
            stop_flag: self.stop_flag.clone(),
            opener: self.opener.clone(),
        }
    }
}
