//! Polls one upstream server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::RootCertStore;

use super::feed::Feed;
use crate::association::exchange::Credentials;
use crate::association::symmetric::Association;
use crate::association::{Local, Rejection};
use crate::client::key_exchange::exchange_keys;
use crate::client::{Heard, Probe, nonce};
use crate::config::source::{Authentication, Source};
use crate::config::values::Host;
use crate::host::addresses;
use crate::host::threads::lock;
use crate::protocol::ntp;
use crate::sys::{clock, udp};
use crate::time::Utc;
use crate::time::sample::Sample;
use crate::timekeeper::Event;

const REPLY_TIMEOUT: Duration = Duration::from_millis(1500);
const LONGEST_RETRY: Duration = Duration::from_secs(1024);

/// What every kind of association has.
#[derive(Clone)]
pub struct Remote {
    pub feed: Feed,
    pub spec: Source,
    pub earliest: i64,
}

impl Remote {
    /// Taken afresh for each packet, so that a reloaded key counts at once.
    pub fn key(&self, id: u32) -> Result<Credentials> {
        let key = self.feed.live.policy.load().keys.get(&id).cloned();
        key.map(Credentials::Key)
            .with_context(|| format!("key {id} is not in the key file, or not trusted"))
    }

    pub fn shared_key(&self) -> Result<Credentials> {
        match self.spec.authentication {
            Authentication::Key(id) => self.key(id),
            _ => Ok(Credentials::None),
        }
    }

    pub fn local(&self, remote: SocketAddr) -> Result<Local> {
        let address = udp::connect(remote)
            .and_then(|socket| socket.local_addr())
            .map_err(|error| anyhow!("cannot reach {remote}: {error}"))?;
        Ok(Local {
            snapshot: self.feed.live.snapshot.current(),
            earliest: self.earliest,
            address: address.ip(),
        })
    }

    /// Takes the first of the addresses that no other source has, since it would vote twice.
    pub fn claim(&self, choices: &[SocketAddr]) -> Result<SocketAddr> {
        let mut links = lock(&self.feed.live.links);
        let is_free = |choice: &&SocketAddr| {
            links
                .iter()
                .enumerate()
                .all(|(index, link)| index == self.feed.index || link.address != Some(**choice))
        };
        let address = *choices
            .iter()
            .find(is_free)
            .context("other sources have all of its usable addresses")?;
        if links[self.feed.index]
            .address
            .replace(address)
            .is_some_and(|old| old != address)
        {
            self.feed.send(clock::raw(), Event::Lost(self.feed.index));
        }
        Ok(address)
    }

    pub fn publish(&self, result: Result<Sample<Utc>>, association: Option<&Association>) {
        self.feed.update_link(|link| {
            link.reach = association.map(Association::reach);
            link.follows = association.and_then(|association| association.follows.clone());
            link.problem = result.as_ref().err().map(|error| format!("{error:#}"));
        });
        match result.map_err(|error| error.downcast::<Rejection>()) {
            Ok(sample) => self
                .feed
                .send(clock::raw(), Event::Sample(self.feed.index, sample)),
            // The server has withdrawn its word, and its earlier samples go with it.
            Err(Ok(Rejection::Unsynchronised | Rejection::Loop | Rejection::BadStratum)) => {
                self.feed.send(clock::raw(), Event::Lost(self.feed.index))
            }
            Err(_) => {}
        }
    }

    /// One request from a fresh port, and its reply.
    pub fn ask(&self, association: &mut Association, server: SocketAddr) -> Result<Sample<Utc>> {
        let ready = self
            .local(server)
            .and_then(|local| Ok((local, Probe::connect(server)?)));
        let before = clock::read();
        let (local, mut probe) = ready.inspect_err(|_| association.skip(before.raw))?;
        let packet = association
            .transmit(&local, nonce()?, before.raw)
            .context("there is nothing to send")?;
        let mut refusal = None;
        let answer = probe.ask(&packet, REPLY_TIMEOUT, |heard| {
            let now = clock::read();
            let to_raw = |stamp| {
                Some(now.raw_of_real(stamp)).filter(|at| {
                    !now.was_stepped_since(&before) && (before.raw..=now.raw).contains(at)
                })
            };
            match heard {
                Heard::Departure { transmit, at, .. } => to_raw(at)
                    .into_iter()
                    .for_each(|at| association.departed(transmit, at)),
                Heard::Reply { packet, at, .. } => {
                    return Rejection::settle(
                        association.receive(&local, packet, to_raw(at).unwrap_or(now.raw)),
                        &mut refusal,
                    );
                }
            }
            None
        });
        Ok(answer.or_else(|error| refusal.map(Err).ok_or(error))??)
    }

    /// Runs `work` again whenever it ends, waiting longer each time that it fails.
    pub fn persist(&self, mut work: impl FnMut() -> Result<()>) -> ! {
        let mut retry = Duration::from_secs(2);
        loop {
            match work() {
                Ok(()) => retry = Duration::from_secs(2),
                Err(error) => {
                    self.feed.show_and_log(Some(format!("{error:#}")));
                    sleep(retry);
                    retry = (2 * retry).min(LONGEST_RETRY);
                }
            }
        }
    }
}

pub struct Upstream {
    pub remote: Remote,
    pub host: Host,
    /// For NTS.
    pub roots: Option<Arc<RootCertStore>>,
}

impl Upstream {
    pub fn run(&self) -> ! {
        let (mut current, mut denied): (Option<(SocketAddr, Association)>, Vec<SocketAddr>) =
            (None, Vec::new());
        self.remote.persist(|| {
            let is_quiet = current
                .as_ref()
                .is_some_and(|(_, association)| association.has_gone_quiet());
            let (server, credentials) = self.find(
                current
                    .as_ref()
                    .map(|(server, _)| *server)
                    .filter(|_| is_quiet),
                &denied,
            )?;
            // The same server keeps its association, and with it any order to slow down.
            current.take_if(|(old, _)| *old != server);
            let (_, association) = current.get_or_insert_with(|| {
                (
                    server,
                    Association::new(&self.remote.spec, server.ip(), Credentials::None),
                )
            });
            association.credentials = credentials;
            self.poll(association, server)?;
            denied.extend(association.is_denied().then_some(server));
            Ok(())
        })
    }

    fn find(
        &self,
        quiet: Option<SocketAddr>,
        denied: &[SocketAddr],
    ) -> Result<(SocketAddr, Credentials)> {
        let (mut choices, credentials) = match &self.roots {
            Some(roots) => {
                let now = self
                    .remote
                    .feed
                    .live
                    .reading()
                    .time
                    .whole_seconds()
                    .max(self.remote.earliest);
                let (session, server) = exchange_keys(&self.host, roots, now)?;
                (vec![server], Credentials::Nts(session))
            }
            None => (
                addresses::resolve(&self.host, ntp::PORT)?,
                Credentials::None,
            ),
        };
        choices.retain(|choice| !denied.contains(choice));
        ensure!(
            !choices.is_empty(),
            "the server has denied us service; ask its operator, or remove it"
        );
        let after_quiet = choices
            .iter()
            .position(|choice| Some(*choice) == quiet)
            .map_or(0, |index| index + 1);
        choices.rotate_left(after_quiet);
        choices.sort_by_key(|choice| udp::connect(*choice).is_err());
        Ok((self.remote.claim(&choices)?, credentials))
    }

    /// Returns when the server should be looked up, or asked for keys, again.
    fn poll(&self, association: &mut Association, server: SocketAddr) -> Result<()> {
        loop {
            sleep(Duration::from_secs_f64(association.wait(clock::raw())));
            if self.roots.is_none() {
                association.credentials = self.remote.shared_key()?;
            }
            let result = self.remote.ask(association, server);
            let is_refused = matches!(result.as_ref().map_err(anyhow::Error::downcast_ref), Err(Some(Rejection::Kiss(code, _))) if code != b"RATE");
            self.remote.publish(result, Some(association));
            let lacks_cookies = matches!(&association.credentials, Credentials::Nts(session) if session.cookies.is_empty());
            if is_refused || lacks_cookies || association.has_gone_quiet() {
                return Ok(());
            }
        }
    }
}
