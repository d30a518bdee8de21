//! The driver for an upstream server, which is polled in client mode, with or without NTS.

mod nts;

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};

use self::nts::KeyExchanges;
use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, Task};
use super::remote::{BoundAssociation, LONGEST_SLEEP, Remote, Resolver};
use crate::association::{Association, Credentials, Rejection};
use crate::client::key_exchange::at_any_address;
use crate::config::Settings;
use crate::config::source::Source;
use crate::config::values::Host;
use crate::protocol::ntp::{self, KissCode};
use crate::protocol::nts::KEY_EXCHANGE_PORT;
use crate::sys::opener::Opener;
use crate::sys::{clock, udp};
use crate::time::Utc;
use crate::time::sample::Sample;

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

    fn verify(&self, spec: &Source, settings: &Settings) -> Result<()> {
        KeyExchanges::for_source(&Opener::default(), spec, settings).map(drop)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        setup.add_task(self.task(spec, feed, setup.settings)?);
        Ok(())
    }
}

impl UpstreamDriver<'_> {
    /// The source's thread. It needs no privilege, so a reload can start one too.
    pub fn task(&self, spec: &Source, feed: Feed, settings: &Settings) -> Result<Task> {
        let name = feed.thread_name("ntp");
        let mut upstream = Upstream {
            key_exchanges: KeyExchanges::for_source(feed.context.opener(), spec, settings)?,
            remote: Remote::new(feed, spec, settings),
            resolver: Resolver::new(self.host, spec),
            denied: Vec::new(),
        };
        Ok(Task::new(name, move || upstream.run()))
    }
}

struct Upstream {
    remote: Remote,
    resolver: Resolver,
    /// `None` unless the source uses NTS.
    key_exchanges: Option<KeyExchanges>,
    /// The servers that have denied us service, and may not be asked again.
    denied: Vec<SocketAddr>,
}

/// A server that is ready to be polled.
struct Found {
    server: SocketAddr,
    credentials: Credentials,
    /// The Unix times within which the server's time must lie.
    condition: Option<RangeInclusive<i64>>,
}

impl Upstream {
    fn run(&mut self) -> Result<()> {
        let mut current: Option<BoundAssociation> = None;
        self.remote.clone().run_with_retries(|| {
            let unreachable = current
                .as_ref()
                .filter(|current| current.association.needs_new_lookup())
                .map(|current| current.address);
            let found = self.find_server(unreachable)?;

            // The same server keeps its association, and with it any order to slow down.
            current.take_if(|current| current.address != found.server);
            let current = current.get_or_insert_with(|| self.remote.associate(found.server));
            current.association.credentials = found.credentials;
            self.poll(current, found.condition.as_ref())?;
            if current.association.is_denied() {
                self.denied.push(found.server);
            }
            Ok(())
        })
    }

    /// Finds the server by DNS, or by an NTS key exchange (RFC 8915 section 4).
    fn find_server(&mut self, unreachable: Option<SocketAddr>) -> Result<Found> {
        let Some(key_exchanges) = &mut self.key_exchanges else {
            let choices = self.resolver.addresses(ntp::PORT)?;
            return Ok(Found {
                server: choose(&self.remote, choices, unreachable, &self.denied)?,
                credentials: Credentials::None,
                condition: None,
            });
        };
        let key_servers = self.resolver.addresses(KEY_EXCHANGE_PORT)?;
        let key_servers =
            key_exchanges.begin_round(&self.remote, key_servers, unreachable.is_some())?;
        at_any_address(&key_servers, |key_server| {
            let exchanged = key_exchanges.run(&self.remote, &self.resolver.host, key_server)?;
            Ok(Found {
                server: choose(&self.remote, exchanged.servers, unreachable, &self.denied)?,
                credentials: Credentials::Nts(exchanged.session),
                condition: exchanged.condition,
            })
        })
    }

    /// Returns false if the source is removed first.
    fn sleep_until_due(&self, association: &mut Association) -> bool {
        loop {
            association.want_sample_since(self.remote.feed.context.samples_wanted_since.load());
            let wait = association.seconds_until_due(clock::raw());
            let is_kept = self.remote.sleep(wait.min(LONGEST_SLEEP));
            if wait <= LONGEST_SLEEP || !is_kept {
                return is_kept;
            }
        }
    }

    /// Polls until the server should be looked up again, or asked for new NTS keys.
    fn poll(
        &mut self,
        BoundAssociation {
            address,
            association,
        }: &mut BoundAssociation,
        condition: Option<&RangeInclusive<i64>>,
    ) -> Result<()> {
        while self.sleep_until_due(association) {
            if self.key_exchanges.is_none() {
                association.credentials = self.remote.configured_key()?;
            }
            let result = self.remote.query(association, *address);
            if let Ok(sample) = &result {
                require_within(sample, condition)?;
                if let Some(key_exchanges) = &mut self.key_exchanges {
                    key_exchanges.note_success();
                }
            }
            let is_refused = result.as_ref().is_err_and(is_refusal);
            self.remote.publish(result, Some(association));
            if is_refused || is_out_of_cookies(association) || association.needs_new_lookup() {
                break;
            }
        }
        Ok(())
    }
}

/// Claims an address, moving on from an `unreachable` one and preferring those with a route.
fn choose(
    remote: &Remote,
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
    remote.claim_address(&choices)
}

fn require_within(sample: &Sample<Utc>, condition: Option<&RangeInclusive<i64>>) -> Result<()> {
    ensure!(
        condition.is_none_or(|valid| valid.contains(&sample.time.whole_seconds())),
        "its certificate is not valid at the time that it serves; tell its operator"
    );
    Ok(())
}

/// Any kiss-o'-death but RATE, which only asks for slower polling (RFC 5905 section 7.4).
fn is_refusal(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Rejection::Kiss(code, _)) if *code != KissCode::RATE)
}

fn is_out_of_cookies(association: &Association) -> bool {
    matches!(&association.credentials, Credentials::Nts(session) if session.cookies.is_empty())
}
