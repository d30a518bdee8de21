//! The drivers for symmetric peers, active and passive. A peer uses the server's own UDP port, so
//! its packets arrive by way of the workers.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::Receiver;

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, Task};
use super::remote::{BoundAssociation, Remote, Resolver};
use crate::association::Association;
use crate::client::nonce;
use crate::config::Settings;
use crate::config::source::{AssociationMode, Source};
use crate::config::values::Host;
use crate::protocol::ntp::{self, Header};
use crate::protocol::trailer::Trailer;
use crate::responder::inbox::ForwardedPacket;
use crate::shared::drivers::DriverStatus;
use crate::sys::clock;
use crate::sys::datagrams::Route;
use crate::workers::listeners::Outbox;

/// A passive association ends once its peer has missed this many polls.
const MISSED_POLLS: u64 = 8;
/// The longest poll interval that is believed of such a peer, as log2 of seconds.
const MAX_PEER_POLL: i8 = 10;

pub struct ActivePeerDriver<'a> {
    pub host: &'a Host,
}

impl Driver for ActivePeerDriver<'_> {
    fn devices(&self, _: &Source) -> Vec<Device> {
        Vec::new()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, _: &Source, _: &Settings) -> Result<()> {
        Ok(())
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        let name = feed.thread_name("peer");
        let mut peer = Peer::new(AssociationMode::SymmetricActive, spec, feed, setup)?;
        let resolver = Resolver::new(self.host, spec);
        setup.add_task(Task::new(name, move || peer.run_active(resolver)));
        Ok(())
    }
}

pub struct PassivePeerDriver;

impl Driver for PassivePeerDriver {
    fn devices(&self, _: &Source) -> Vec<Device> {
        Vec::new()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, _: &Source, _: &Settings) -> Result<()> {
        Ok(())
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        let name = feed.thread_name("peer");
        let mut peer = Peer::new(AssociationMode::SymmetricPassive, spec, feed, setup)?;
        setup.add_task(Task::new(name, move || peer.run_passive()));
        Ok(())
    }
}

struct Peer {
    remote: Remote,
    packets: Receiver<ForwardedPacket>,
    outbox: Outbox,
}

impl Peer {
    fn new(
        mode: AssociationMode,
        spec: &Source,
        feed: Feed,
        setup: &mut Setup<'_>,
    ) -> Result<Self> {
        Ok(Self {
            packets: setup.add_mailbox(feed.id, mode),
            outbox: setup.listeners.outbox()?,
            remote: Remote::new(feed, spec, setup.settings),
        })
    }

    /// Keeps an association with a host, which is looked up again whenever it stops answering.
    fn run_active(&mut self, mut resolver: Resolver) -> Result<()> {
        let remote = self.remote.clone();
        let mut current: Option<BoundAssociation> = None;
        remote.run_with_retries(|| {
            let address = remote.claim_address(&resolver.addresses(ntp::PORT)?)?;
            let old = current.take_if(|current| current.address != address);
            remote
                .feed
                .context
                .register_peer(address, old.map(|old| old.address));
            let current = current.get_or_insert_with(|| remote.associate(address));
            self.poll_until_unreachable(&mut current.association, address)
        })
    }

    fn poll_until_unreachable(
        &mut self,
        association: &mut Association,
        address: SocketAddr,
    ) -> Result<()> {
        loop {
            association.credentials = self.remote.configured_key()?;
            let until_next_poll =
                Duration::from_secs_f64(association.seconds_until_due(clock::raw()));
            if let Ok(packet) = self.packets.recv_timeout(until_next_poll) {
                self.receive(association, &packet)?;
                continue;
            }
            self.transmit(association, &Route::to(address))?;
            if association.needs_new_lookup() {
                return Ok(());
            }
        }
    }

    /// Serves each peer that is assigned to this slot, and frees the slot when it falls silent.
    fn run_passive(&mut self) -> Result<()> {
        loop {
            let first_packet = self.packets.recv()?;
            self.answer_until_silent(first_packet);
            self.remote.feed.send_lost();
            self.remote
                .feed
                .update_status(|status| *status = DriverStatus::default());
        }
    }

    fn answer_until_silent(&mut self, mut packet: ForwardedPacket) {
        let mut peer = self.remote.associate(packet.from);
        loop {
            if let Err(error) = self.answer(&mut peer.association, &packet) {
                self.remote.feed.show_problem(Some(format!("{error:#}")));
            }
            let poll = Header::parse(packet.bytes())
                .map_or(0, |header| header.poll.clamp(0, MAX_PEER_POLL));
            match self
                .packets
                .recv_timeout(Duration::from_secs(MISSED_POLLS << poll))
            {
                Ok(next) if next.from == peer.address => packet = next,
                Ok(_) | Err(_) => return,
            }
        }
    }

    fn answer(&mut self, association: &mut Association, packet: &ForwardedPacket) -> Result<()> {
        let key_id = key_id_of(packet.bytes())
            .filter(|id| self.remote.feed.context.is_peer_key(*id))
            .context("the peer has no key of keys.peers")?;
        association.credentials = self.remote.key(key_id)?;
        self.receive(association, packet)?;
        let route = Route {
            source: packet.to,
            ..Route::to(packet.from)
        };
        self.transmit(association, &route)
    }

    fn receive(&self, association: &mut Association, packet: &ForwardedPacket) -> Result<()> {
        let local = self.remote.local_side(packet.from)?;
        let result = association.receive(&local, packet.bytes(), packet.arrived);
        self.remote
            .publish(result.map_err(Into::into), Some(association));
        Ok(())
    }

    fn transmit(&mut self, association: &mut Association, route: &Route) -> Result<()> {
        let local = self.remote.local_side(route.peer)?;
        let packet = association
            .transmit(&local, nonce()?, clock::raw())
            .context("the peer has denied us service; ask its operator")?;
        self.outbox.send(&packet, route)
    }
}

/// The key id in a packet's MAC, which has not been verified.
fn key_id_of(packet: &[u8]) -> Option<u32> {
    let mac = Trailer::of_packet(packet)?.mac?;
    Some(mac.key_id)
}
