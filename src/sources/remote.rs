//! What the drivers of all network sources share: keys, addresses, polling and retries.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::feed::Feed;
use crate::association::Association;
use crate::association::Credentials;
use crate::association::{Local, Rejection};
use crate::client::{Probe, ProbeEvent, nonce};
use crate::config::Settings;
use crate::config::source::{Authentication, Source, SourceId};
use crate::config::values::Host;
use crate::host::addresses;
use crate::sys::{clock, udp};
use crate::time::Utc;
use crate::time::sample::Sample;

const REPLY_TIMEOUT: Duration = Duration::from_millis(1500);
/// The seconds before a failed look-up is tried again, at first and at most.
const FIRST_RETRY: f64 = 2.0;
const LONGEST_RETRY: f64 = 1024.0;
/// The most seconds that a waiting source goes without looking for news.
pub const LONGEST_SLEEP: f64 = 0.5;

/// A network source, whatever its association mode.
#[derive(Clone)]
pub struct Remote {
    pub feed: Feed,
    spec: Source,
    /// The Unix time before which no date can be right.
    pub earliest: i64,
}

/// An association, with the address at which its other end was found.
pub struct BoundAssociation {
    pub address: SocketAddr,
    pub association: Association,
}

impl Remote {
    pub fn new(feed: Feed, spec: &Source, settings: &Settings) -> Self {
        Self {
            feed,
            spec: spec.clone(),
            earliest: settings.clock.earliest.0,
        }
    }

    /// Starts an association, which has no credentials until the caller sets them.
    pub fn associate(&self, address: SocketAddr) -> BoundAssociation {
        BoundAssociation {
            address,
            association: Association::new(&self.spec, address.ip(), Credentials::None),
        }
    }

    /// Looks a key up. Callers do so for each packet, so that a reloaded key counts at once.
    pub fn key(&self, id: u32) -> Result<Credentials> {
        let key = self.feed.context.key(id);
        key.with_context(|| format!("key {id} is not in the key file, or not trusted"))
    }

    /// The symmetric key that the `key` option names, or else no credentials.
    pub fn configured_key(&self) -> Result<Credentials> {
        match self.spec.authentication {
            Authentication::Key(id) => self.key(id),
            Authentication::None | Authentication::Nts => Ok(Credentials::None),
        }
    }

    /// This server's side of an exchange with `remote`: its clock, and its address on that route.
    pub fn local_side(&self, remote: SocketAddr) -> Result<Local> {
        let address = udp::connect(remote)
            .and_then(|socket| socket.local_addr())
            .map_err(|error| anyhow!("cannot reach {remote}: {error}"))?;
        Ok(Local {
            snapshot: self.feed.context.snapshot(),
            earliest: self.earliest,
            address: address.ip(),
        })
    }

    /// Whether another source is polling this host.
    pub fn is_host_taken(&self, host: IpAddr) -> bool {
        let statuses = self.feed.context.drivers.lock();
        SourceId::enumerate(statuses.iter()).any(|(id, status)| {
            let is_there = status.address.is_some_and(|address| address.ip() == host);
            id != self.feed.id && !status.is_removed && is_there
        })
    }

    /// Takes the first address that no other source has, so that no server votes twice.
    /// If that changes this source's address, its earlier samples are discarded.
    pub fn claim_address(&self, choices: &[SocketAddr]) -> Result<SocketAddr> {
        let mut statuses = self.feed.context.drivers.lock();
        let is_taken = |choice: SocketAddr| {
            SourceId::enumerate(statuses.iter()).any(|(id, status)| {
                id != self.feed.id && !status.is_removed && status.address == Some(choice)
            })
        };
        let address = *choices
            .iter()
            .find(|choice| !is_taken(**choice))
            .context("other sources have all of its usable addresses")?;
        let previous = statuses[self.feed.id.index()].address.replace(address);
        if previous.is_some_and(|previous| previous != address) {
            self.feed.send_lost();
        }
        Ok(address)
    }

    /// Passes the result of an exchange to the timekeeper and to `tockd status`.
    pub fn publish(&self, result: Result<Sample<Utc>>, association: Option<&Association>) {
        self.feed.update_status(|status| {
            status.reach = association.map(Association::reach);
            status.reference = association.and_then(|association| association.reference.clone());
            status.is_following_us = result.as_ref().is_err_and(is_loop);
            status.problem = result.as_ref().err().map(|error| format!("{error:#}"));
        });
        match result {
            Ok(sample) => self.feed.send_sample(sample),
            Err(error) if voids_earlier_samples(&error) => self.feed.send_lost(),
            Err(_) => {}
        }
    }

    /// Sends one client request from a fresh port, and waits for its reply.
    pub fn query(&self, association: &mut Association, server: SocketAddr) -> Result<Sample<Utc>> {
        let prepared = self.prepare_query(server);
        let before = clock::read();
        let (local, mut probe) = prepared.inspect_err(|_| association.skip(before.raw))?;
        let request = association
            .transmit(&local, nonce()?, before.raw)
            .context("there is nothing to send")?;

        // A bad packet may be forged, so its rejection is reported only if no good reply follows.
        let mut last_rejection = None;
        let outcome = probe.ask(&request, REPLY_TIMEOUT, |heard| {
            let now = clock::read();
            // The kernel's timestamps are CLOCK_REALTIME, and are useless if that was stepped.
            let to_raw = |timestamp| {
                let at = now.raw_of_real(timestamp);
                let is_valid =
                    !now.was_stepped_since(&before) && (before.raw..=now.raw).contains(&at);
                is_valid.then_some(at)
            };
            match heard {
                ProbeEvent::Departure { transmit, at, .. } => {
                    if let Some(departed) = to_raw(at) {
                        association.departed(transmit, departed);
                    }
                    None
                }
                ProbeEvent::Reply { packet, at, .. } => {
                    let arrived = to_raw(at).unwrap_or(now.raw);
                    let result = association.receive(&local, packet, arrived);
                    Rejection::settle(result, &mut last_rejection)
                }
            }
        });
        match outcome {
            Ok(result) => Ok(result?),
            Err(error) => Err(last_rejection.map_or(error, Into::into)),
        }
    }

    fn prepare_query(&self, server: SocketAddr) -> Result<(Local, Probe)> {
        Ok((self.local_side(server)?, Probe::connect(server)?))
    }

    /// Sleeps for this many seconds. Returns false, and early, if a reload has removed the source.
    pub fn sleep(&self, mut seconds: f64) -> bool {
        while seconds > 0.0 && !self.feed.is_removed() {
            std::thread::sleep(Duration::from_secs_f64(seconds.min(LONGEST_SLEEP)));
            seconds -= LONGEST_SLEEP;
        }
        !self.feed.is_removed()
    }

    /// Runs `work` again whenever it returns, with exponential backoff while it fails, until the
    /// source is removed.
    pub fn run_with_retries(&self, mut work: impl FnMut() -> Result<()>) -> Result<()> {
        let mut retry = FIRST_RETRY;
        loop {
            match work() {
                _ if self.feed.is_removed() => return Ok(()),
                Ok(()) => retry = FIRST_RETRY,
                Err(error) => {
                    self.feed.show_and_log_problem(format!("{error:#}"));
                    if !self.sleep(retry) {
                        return Ok(());
                    }
                    retry = (2.0 * retry).min(LONGEST_RETRY);
                }
            }
        }
    }
}

/// Looks a source's name up, and keeps to its last addresses while that fails.
pub struct Resolver {
    pub host: Host,
    spec: Source,
    last_found: Option<Vec<SocketAddr>>,
}

impl Resolver {
    pub fn new(host: &Host, spec: &Source) -> Self {
        Self {
            host: host.clone(),
            spec: spec.clone(),
            last_found: None,
        }
    }

    pub fn addresses(&mut self, default_port: u16) -> Result<Vec<SocketAddr>> {
        let mut found = match addresses::resolve(&self.host, default_port) {
            Ok(found) => found,
            Err(error) => return self.last_found.clone().ok_or(error),
        };
        found.retain(|address| self.spec.may_use(address.ip()));
        ensure!(
            !found.is_empty(),
            "it has no address of that family; remove ipv4 or ipv6"
        );
        Ok(self.last_found.insert(found).clone())
    }
}

fn is_loop(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(Rejection::Loop | Rejection::OwnReply)
    )
}

/// Whether the server itself has said that it is no longer fit to be followed.
fn voids_earlier_samples(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(
            Rejection::Unsynchronised
                | Rejection::Loop
                | Rejection::OwnReply
                | Rejection::BadStratum
        )
    )
}
