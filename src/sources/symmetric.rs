//! Runs one symmetric association, on packets that the workers pass along.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::Receiver;

use super::upstream::Remote;
use crate::association::exchange::Credentials;
use crate::association::symmetric::Association;
use crate::client::nonce;
use crate::config::values::Host;
use crate::host::addresses;
use crate::protocol::ntp::{self, Header};
use crate::protocol::trailer::Trailer;
use crate::responder::inbox::ForwardedPacket;
use crate::sys::clock;
use crate::sys::datagrams::Route;
use crate::timekeeper::Event;
use crate::workers::listeners::Outbox;

pub struct Symmetric {
    pub remote: Remote,
    pub letters: Receiver<ForwardedPacket>,
    pub outbox: Outbox,
}

impl Symmetric {
    pub fn run_active(&mut self, host: &Host) -> ! {
        let mut current: Option<(SocketAddr, Association)> = None;
        self.remote.clone().persist(|| {
            let peer = self.remote.claim(&addresses::resolve(host, ntp::PORT)?)?;
            let old = current.take_if(|(old, _)| *old != peer).map(|(old, _)| old);
            let peers = &self.remote.feed.live.shared.inbox.peers;
            peers.rcu(|peers| {
                peers
                    .iter()
                    .copied()
                    .filter(|other| Some(*other) != old && *other != peer)
                    .chain([peer])
                    .collect::<Vec<_>>()
            });
            let (_, association) = current.get_or_insert_with(|| {
                (
                    peer,
                    Association::new(&self.remote.spec, peer.ip(), Credentials::None),
                )
            });
            loop {
                association.credentials = self.remote.shared_key()?;
                match self
                    .letters
                    .recv_timeout(Duration::from_secs_f64(association.wait(clock::raw())))
                {
                    Ok(letter) => self.hear(association, &letter)?,
                    Err(_) => {
                        self.send(association, &Route::to(peer))?;
                        if association.has_gone_quiet() {
                            return Ok(());
                        }
                    }
                }
            }
        })
    }

    /// Answers whichever peer is given to this place, until it falls silent.
    pub fn run_passive(&mut self) -> Result<()> {
        loop {
            let mut letter = self.letters.recv()?;
            let (peer, feed) = (letter.from, self.remote.feed.clone());
            let mut association = Association::new(&self.remote.spec, peer.ip(), Credentials::None);
            loop {
                if let Err(error) = self.answer(&mut association, &letter) {
                    feed.show_problem(Some(format!("{error:#}")));
                }
                let poll =
                    Header::parse(letter.bytes()).map_or(0, |header| header.poll.clamp(0, 10));
                match self.letters.recv_timeout(Duration::from_secs(8 << poll)) {
                    Ok(next) if next.from == peer => letter = next,
                    _ => break,
                }
            }
            feed.send(clock::raw(), Event::Lost(feed.index));
            feed.update_link(|link| *link = Default::default());
        }
    }

    fn answer(&mut self, association: &mut Association, letter: &ForwardedPacket) -> Result<()> {
        let mac = Header::parse(letter.bytes())
            .and_then(|header| Trailer::parse(letter.bytes(), header.version())?.mac);
        let allowed = &self.remote.feed.live.policy.load_full().peer_keys;
        association.credentials = self.remote.key(
            mac.map(|mac| mac.key_id)
                .filter(|id| allowed.contains(id))
                .context("the peer has no key of keys.peers")?,
        )?;
        self.hear(association, letter)?;
        self.send(
            association,
            &Route {
                source: letter.to,
                ..Route::to(letter.from)
            },
        )
    }

    fn hear(&self, association: &mut Association, letter: &ForwardedPacket) -> Result<()> {
        let result = association.receive(
            &self.remote.local(letter.from)?,
            letter.bytes(),
            letter.arrived,
        );
        self.remote
            .publish(result.map_err(Into::into), Some(association));
        Ok(())
    }

    fn send(&mut self, association: &mut Association, route: &Route) -> Result<()> {
        let (local, nonce) = (self.remote.local(route.peer)?, nonce()?);
        let packet = association
            .transmit(&local, nonce, clock::raw())
            .context("the peer has denied us service; ask its operator")?;
        self.outbox.send(&packet, route)
    }
}
