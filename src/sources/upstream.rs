//! The driver for an upstream server, which is polled in client mode, with or without NTS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustls::RootCertStore;

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, Task};
use super::remote::{BoundAssociation, Remote};
use crate::association::Association;
use crate::association::Credentials;
use crate::association::Rejection;
use crate::client::key_exchange::{exchange_keys, trusted_roots};
use crate::config::source::{Authentication, Source};
use crate::config::values::Host;
use crate::host::addresses;
use crate::protocol::ntp;
use crate::protocol::ntp::KissCode;
use crate::sys::{clock, udp};

/// How often a waiting association looks whether the timekeeper wants a sample, in seconds.
const LONGEST_SLEEP: f64 = 0.5;

pub struct UpstreamDriver<'a> {
    pub host: &'a Host,
}

impl Driver for UpstreamDriver<'_> {
    fn devices(&self, _: &Source) -> Vec<Device> {
        Vec::new()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        let nts_roots = if spec.authentication == Authentication::Nts {
            let trust_file = setup.settings.nts.trust.as_deref();
            Some(trusted_roots(feed.context.opener(), trust_file)?)
        } else {
            None
        };
        let name = feed.thread_name("ntp");
        let upstream = Upstream {
            remote: Remote::new(feed, spec, setup.settings),
            host: self.host.clone(),
            nts_roots,
        };
        setup.add_task(Task::new(name, move || upstream.run()));
        Ok(())
    }
}

struct Upstream {
    remote: Remote,
    host: Host,
    /// The trust anchors for the key exchange, if the source uses NTS.
    nts_roots: Option<Arc<RootCertStore>>,
}

impl Upstream {
    fn run(&self) -> ! {
        let mut current: Option<BoundAssociation> = None;
        // The servers that have denied us service, and may not be asked again.
        let mut denied = Vec::new();
        self.remote.run_with_retries(|| {
            let unreachable = current
                .as_ref()
                .filter(|current| current.association.needs_new_lookup())
                .map(|current| current.address);
            let (choices, credentials) = self.look_up()?;
            let server = self.choose(choices, unreachable, &denied)?;

            // The same server keeps its association, and with it any order to slow down.
            current.take_if(|current| current.address != server);
            let current = current.get_or_insert_with(|| self.remote.associate(server));
            current.association.credentials = credentials;
            self.poll(&mut current.association, server)?;
            if current.association.is_denied() {
                denied.push(server);
            }
            Ok(())
        })
    }

    /// The server's addresses: from DNS, or from an NTS key exchange (RFC 8915 section 4).
    fn look_up(&self) -> Result<(Vec<SocketAddr>, Credentials)> {
        let Some(roots) = &self.nts_roots else {
            let choices = addresses::resolve(&self.host, ntp::PORT)?;
            return Ok((choices, Credentials::None));
        };
        // The certificate must be checked even before the clock is set.
        let served = self.remote.feed.context.reading().time.whole_seconds();
        let (session, server) = exchange_keys(&self.host, roots, served.max(self.remote.earliest))?;
        Ok((vec![server], Credentials::Nts(session)))
    }

    /// Claims an address, moving on from an `unreachable` one and preferring those with a route.
    fn choose(
        &self,
        mut choices: Vec<SocketAddr>,
        unreachable: Option<SocketAddr>,
        denied: &[SocketAddr],
    ) -> Result<SocketAddr> {
        choices.retain(|choice| !denied.contains(choice));
        ensure!(
            !choices.is_empty(),
            "the server has denied us service; ask its operator, or remove it"
        );
        if let Some(index) = choices
            .iter()
            .position(|choice| Some(*choice) == unreachable)
        {
            choices.rotate_left(index + 1);
        }
        choices.sort_by_key(|choice| udp::connect(*choice).is_err());
        self.remote.claim_address(&choices)
    }

    fn sleep_until_due(&self, association: &mut Association) {
        loop {
            association.want_sample_since(self.remote.feed.context.samples_wanted_since.load());
            let wait = association.seconds_until_due(clock::raw());
            std::thread::sleep(Duration::from_secs_f64(wait.min(LONGEST_SLEEP)));
            if wait <= LONGEST_SLEEP {
                return;
            }
        }
    }

    /// Polls until the server should be looked up again, or asked for new NTS keys.
    fn poll(&self, association: &mut Association, server: SocketAddr) -> Result<()> {
        loop {
            self.sleep_until_due(association);
            if self.nts_roots.is_none() {
                association.credentials = self.remote.configured_key()?;
            }
            let result = self.remote.query(association, server);
            let is_refused = result.as_ref().is_err_and(is_refusal);
            self.remote.publish(result, Some(association));
            if is_refused || is_out_of_cookies(association) || association.needs_new_lookup() {
                return Ok(());
            }
        }
    }
}

/// Any kiss-o'-death but RATE, which only asks for slower polling (RFC 5905 section 7.4).
fn is_refusal(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Rejection::Kiss(code, _)) if *code != KissCode::RATE)
}

fn is_out_of_cookies(association: &Association) -> bool {
    matches!(&association.credentials, Credentials::Nts(session) if session.cookies.is_empty())
}
