//! What the monitor's thread is handed. It only reads these, apart from draining client sketches
//! and samples.

use std::sync::Arc;

use crate::host::threads::Watchdog;
use crate::responder::ResponderShared;
use crate::shared::counters::CounterRegistry;
use crate::shared::interfaces::InterfaceStatuses;
use crate::shared::nts::{KeyExchangeCounts, SharedCertificate};
use crate::shared::reports::Reporter;
use crate::shared::stop_flag::StopFlag;
use crate::shared::timestamping::TimestampingNic;
use crate::shared::{ReloadRefusal, SharedPolicy};
use crate::sys::clock;

/// Rounds of the supervisor, four to a second, after which a silent thread is not answering.
const UNHEALTHY_ROUNDS: u32 = 8;

pub struct MonitorContext {
    pub reporter: Reporter,
    pub policy: SharedPolicy,
    pub nics: Vec<TimestampingNic>,
    pub counters: CounterRegistry,
    pub interfaces: InterfaceStatuses,
    pub certificate: SharedCertificate,
    pub key_exchanges: Arc<KeyExchangeCounts>,
    pub watchdog: Arc<Watchdog>,
    pub stop_flag: StopFlag,
    pub reload_refusal: ReloadRefusal,
    pub responder: Arc<ResponderShared>,
}

impl MonitorContext {
    /// Why clients should not be sent here, as far as the present state shows.
    pub fn trouble(&self) -> Option<String> {
        let unfollowed = self.nics.iter().find(|one| !one.is_followed(clock::raw()));
        if self.stop_flag.is_set() {
            Some("stopping".into())
        } else if !self.reporter.clock.reading().is_synchronised() {
            Some("not synchronised".into())
        } else if let Some(one) = unfollowed
            && self.policy.load().needs_hardware
        {
            Some(format!("{} gives no hardware stamps", one.nic.name))
        } else {
            let name = self.watchdog.stuck_thread(UNHEALTHY_ROUNDS)?;
            Some(format!("the {name} thread is stuck"))
        }
    }
}
