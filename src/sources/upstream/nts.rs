//! When, and at which of a name's addresses, an NTS source asks for keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::client::key_exchange::{Exchanged, exchange_keys};
use crate::client::trust::{Date, Trust};
use crate::config::Settings;
use crate::config::source::{Authentication, Source};
use crate::config::values::Host;
use crate::protocol::nts::Aead;
use crate::sources::remote::Remote;
use crate::sys::opener::Opener;
use crate::sys::udp;

/// RFC 8915 section 4.2 has the wait after a failed exchange start at 10 s and grow by half each
/// time. It lets that reach days, which would keep a mended server out of use for too long.
const FIRST_WAIT: f64 = 10.0;
const WAIT_GROWTH: f64 = 1.5;
const LONGEST_WAIT: f64 = 4096.0;

pub struct KeyExchanges {
    trust: Arc<Trust>,
    /// The rounds since one last led to a good reply. Keys that do not work count as a failure.
    failed_rounds: i32,
    last_attempt: Instant,
    last_key_server: Option<SocketAddr>,
    has_clock_been_set: bool,
}

impl KeyExchanges {
    /// Returns `None` for a source without NTS.
    pub fn for_source(opener: &Opener, spec: &Source, settings: &Settings) -> Result<Option<Self>> {
        if spec.authentication != Authentication::Nts {
            return Ok(None);
        }
        let trust = match &spec.trust {
            Some(own) => Trust::load(opener, Some(own), &[])?,
            None => Trust::load(
                opener,
                settings.nts.trust.as_deref(),
                &settings.nts.extra_trust,
            )?,
        };
        Ok(Some(Self {
            trust,
            failed_rounds: 0,
            last_attempt: Instant::now(),
            last_key_server: None,
            has_clock_been_set: false,
        }))
    }

    pub fn note_success(&mut self) {
        self.failed_rounds = 0;
    }

    /// Waits until another round is allowed, and gives the addresses in the order to try them: the
    /// last one used first, or last if it has failed, and those of other sources after the rest.
    pub fn begin_round(
        &mut self,
        remote: &Remote,
        mut addresses: Vec<SocketAddr>,
        is_unreachable: bool,
    ) -> Result<Vec<SocketAddr>> {
        // While the network is down no server is troubled, so that does not count as a round.
        addresses.retain(|address| udp::connect(*address).is_ok());
        ensure!(
            !addresses.is_empty(),
            "there is no route to it; check the network"
        );
        if self.failed_rounds > 0 {
            let wait = (FIRST_WAIT * WAIT_GROWTH.powi(self.failed_rounds - 1)).min(LONGEST_WAIT);
            if !remote.sleep(wait - self.last_attempt.elapsed().as_secs_f64()) {
                return Ok(Vec::new());
            }
        }
        let has_failed = is_unreachable || self.failed_rounds > 0;
        self.failed_rounds = self.failed_rounds.saturating_add(1);
        if let Some(last) = addresses
            .iter()
            .position(|one| Some(*one) == self.last_key_server)
        {
            addresses.rotate_left(last + usize::from(has_failed));
        }
        addresses.sort_by_key(|address| remote.is_host_taken(address.ip()));
        Ok(addresses)
    }

    pub fn run(&mut self, remote: &Remote, host: &Host, address: SocketAddr) -> Result<Exchanged> {
        let reading = remote.feed.context.reading();
        // `local` and an orphan serve the host's own time, which says nothing of the date.
        self.has_clock_been_set |= reading.is_synchronised() && &reading.reference_id != b"LOCL";
        let unix = reading.time.whole_seconds().max(remote.earliest);
        let date = if self.has_clock_been_set {
            Date::Known(unix)
        } else {
            Date::AtLeast(unix)
        };
        let result = exchange_keys(host, address, &self.trust, date, &Aead::ALL);
        self.last_attempt = Instant::now();
        if result.is_ok() {
            self.last_key_server = Some(address);
        }
        result
    }
}
