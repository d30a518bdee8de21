//! Opens each source, and readies the threads that will read it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use crossbeam::channel::{Receiver, Sender, bounded};

use super::feed::{Events, Feed, Task};
use super::phc::{self, Phc};
use super::pps::{self, Place};
use super::symmetric::Symmetric;
use super::upstream::{Remote, Upstream};
use super::{broadcast, gpsd, serial};
use crate::client::key_exchange::trusted_roots;
use crate::config::Settings;
use crate::config::source::{Authentication, Edge, Kind, Pps, Source};
use crate::live::Live;
use crate::responder::inbox::ForwardedPacket;
use crate::sys::opener::Access;
use crate::workers::listeners::Listeners;

/// The devices that a source opens by path.
pub fn devices(spec: &Source) -> Vec<(PathBuf, Access)> {
    let pulse = |pps: &Pps| match pps {
        Pps::Device(path) => Some((path.clone(), Access::Read)),
        Pps::Pin(path, _) => Some((path.clone(), Access::ReadWrite)),
        Pps::Dcd | Pps::Sock(_) => None,
    };
    let own = match &spec.kind {
        Kind::Gps(path) | Kind::Spectracom(path) => Some((path.clone(), Access::ReadWrite)),
        Kind::Wwvb(pps) => pulse(pps),
        Kind::Phc(path) => Some((path.clone(), Access::Read)),
        _ => None,
    };
    own.into_iter()
        .chain(spec.pps.as_ref().and_then(pulse))
        .collect()
}

/// Where to deliver the packets of a source that shares the server's port.
pub struct Mailbox {
    pub source: usize,
    pub kind: Kind,
    pub letters: Sender<ForwardedPacket>,
}

#[derive(Default)]
pub struct Opened {
    pub tasks: Vec<Task>,
    pub mailboxes: Vec<Mailbox>,
}

pub struct SourceBuilder<'a> {
    pub live: &'a Arc<Live>,
    pub settings: &'a Settings,
    pub events: &'a Events,
    pub listeners: &'a Listeners,
    pub clocks: Vec<Phc>,
    pub opened: Opened,
}

impl SourceBuilder<'_> {
    pub fn open_sources(mut self) -> Result<Opened> {
        for (index, spec) in self.settings.numbered_sources().iter().enumerate() {
            self.open(
                Feed {
                    live: self.live.clone(),
                    events: self.events.clone(),
                    index,
                    name: spec.name().into(),
                },
                spec,
            )?;
        }
        for clock in self.clocks {
            self.opened.tasks.push(clock.task(self.live)?);
        }
        Ok(self.opened)
    }

    fn open(&mut self, feed: Feed, spec: &Source) -> Result<()> {
        let remote = Remote {
            feed: feed.clone(),
            spec: spec.clone(),
            earliest: self.settings.clock.earliest.0,
        };
        let name = |kind| format!("{kind}-{}", feed.index);
        let task = match spec.kind.clone() {
            Kind::Gps(tty) | Kind::Spectracom(tty) => {
                // The serial line comes first, since it makes the carrier line's PPS device.
                let task = serial::task(feed.clone(), spec, tty.clone())?;
                spec.pps.iter().try_for_each(|pps| {
                    self.open_pulse(feed.clone(), pps, tty.clone(), spec.edge, false)
                })?;
                task
            }
            Kind::Wwvb(pps) => return self.open_pulse(feed, &pps, PathBuf::new(), None, true),
            Kind::Shm(unit) => gpsd::shm_task(feed, unit)?,
            Kind::Sock(path) => gpsd::sock_task(feed, path, false)?,
            Kind::Phc(path) => {
                phc::entry(&mut self.clocks, &path).add_follower(feed, spec.tai_offset);
                return Ok(());
            }
            Kind::Ntp(host) => {
                let roots = (spec.authentication == Authentication::Nts)
                    .then(|| trusted_roots(&self.live.opener, self.settings.nts.trust.as_deref()));
                let upstream = Upstream {
                    remote,
                    host,
                    roots: roots.transpose()?,
                };
                Task::new(name("ntp"), move || upstream.run())
            }
            Kind::Peer(host) => {
                let mut peer = self.symmetric(remote)?;
                Task::new(name("peer"), move || peer.run_active(&host))
            }
            Kind::Passive => {
                let mut peer = self.symmetric(remote)?;
                Task::new(name("peer"), move || peer.run_passive())
            }
            Kind::Broadcast(interface) => {
                let letters = self.mailbox(&remote);
                broadcast::listening_task(remote, &interface, letters, &self.listeners.outbox()?)?
            }
            // The timekeeper's own thread reads the host's clock.
            Kind::System | Kind::Local => return Ok(()),
        };
        self.opened.tasks.push(task);
        Ok(())
    }

    fn open_pulse(
        &mut self,
        feed: Feed,
        pps: &Pps,
        tty: PathBuf,
        edge: Option<Edge>,
        needs_both: bool,
    ) -> Result<()> {
        self.opened.tasks.push(match pps.clone() {
            Pps::Device(path) => pps::task(feed, Place::Device(path), edge, needs_both)?,
            Pps::Dcd => pps::task(feed, Place::CarrierOf(tty), edge, needs_both)?,
            Pps::Sock(path) => gpsd::sock_task(feed, path, true)?,
            Pps::Pin(path, pin) => {
                // Both edges unless told otherwise, so that the on-time one can be found.
                phc::entry(&mut self.clocks, &path).add_pin(
                    feed,
                    pin,
                    [edge != Some(Edge::Clear), edge != Some(Edge::Assert)],
                );
                return Ok(());
            }
        });
        Ok(())
    }

    fn mailbox(&mut self, remote: &Remote) -> Receiver<ForwardedPacket> {
        let (letters, receiver) = bounded(16);
        self.opened.mailboxes.push(Mailbox {
            source: remote.feed.index,
            kind: remote.spec.kind.clone(),
            letters,
        });
        receiver
    }

    fn symmetric(&mut self, remote: Remote) -> Result<Symmetric> {
        Ok(Symmetric {
            letters: self.mailbox(&remote),
            outbox: self.listeners.outbox()?,
            remote,
        })
    }
}
