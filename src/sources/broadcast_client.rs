//! The driver for a broadcast or multicast client. It follows one server at a time, and measures
//! the path's delay to it with an ordinary client request.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use socket2::{InterfaceIndexOrAddress, SockRef};

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, Task};
use super::remote::Remote;
use crate::association::Credentials;
use crate::association::Rejection;
use crate::association::broadcast::{Listener, authenticate};
use crate::config::Settings;
use crate::config::source::{AssociationMode, Source};
use crate::responder::inbox::ForwardedPacket;
use crate::sys::nic::Nic;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Utc};
use crate::workers::listeners::Outbox;

/// The path's delay is measured again after this many seconds.
const CALIBRATION_LIFETIME: f64 = 1024.0;
/// Forged broadcasts can draw no more requests from us than one in this many seconds.
const MIN_CALIBRATION_SPACING: f64 = 2.0;
/// Other servers are ignored until the present one has been silent for this many intervals.
const MISSED_BROADCASTS: f64 = 4.0;

pub struct BroadcastDriver<'a> {
    pub interface: &'a str,
}

impl Driver for BroadcastDriver<'_> {
    fn devices(&self, _: &Source) -> Vec<Device> {
        Vec::new()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, _: &Source, _: &Settings) -> Result<()> {
        Nic::find(self.interface).map(drop)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        let packets = setup.add_mailbox(feed.id, AssociationMode::BroadcastClient);
        let outbox = setup.listeners.outbox()?;
        let nic = Nic::find(self.interface)?;
        self.subscribe(&outbox, &nic, spec.group)?;
        let mut client = BroadcastClient {
            remote: Remote::new(feed, spec, setup.settings),
            listener: None,
            ignore_others_until: Stamp::default(),
            last_calibration_attempt: Stamp::default(),
        };
        setup.add_task(Task::new("broadcast-in".into(), move || {
            for packet in packets {
                if packet.interface == nic.index
                    && let Some(result) = client.receive(&packet).transpose()
                {
                    client.remote.publish(result, None);
                }
            }
            Ok(())
        }));
        Ok(())
    }
}

impl BroadcastDriver<'_> {
    /// Checks that one of the server's sockets can receive the broadcasts, and has it join `group`.
    fn subscribe(&self, outbox: &Outbox, nic: &Nic, group: Option<IpAddr>) -> Result<()> {
        let can_receive = |address: &SocketAddr| {
            address.ip().is_unspecified()
                && group.is_none_or(|group| group.is_ipv4() == address.is_ipv4())
        };
        let index = outbox.addresses.iter().position(can_receive).context(
            "broadcasts reach only a wildcard address; remove --listen, or add 0.0.0.0:123",
        )?;
        let socket = SockRef::from(&outbox.sockets[index]);
        let joined = match group {
            Some(IpAddr::V4(group)) => {
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(nic.index))
            }
            Some(IpAddr::V6(group)) => socket.join_multicast_v6(&group, nic.index),
            None => Ok(()),
        };
        joined.with_context(|| format!("cannot join the multicast group on {}", self.interface))
    }
}

struct BroadcastClient {
    remote: Remote,
    /// The calibrated association with the server that is being followed.
    listener: Option<Listener>,
    ignore_others_until: Stamp<Raw>,
    last_calibration_attempt: Stamp<Raw>,
}

impl BroadcastClient {
    /// Gives `None` for a broadcast that is ignored, or that only prompts a calibration.
    fn receive(&mut self, packet: &ForwardedPacket) -> Result<Option<Sample<Utc>>> {
        let sender = packet.from.ip();
        let now = packet.arrived;
        let local = self.remote.local_side(packet.from)?;
        let listener = self
            .listener
            .as_mut()
            .filter(|listener| listener.sender == sender);
        let is_our_own = local.address == sender;
        if is_our_own || (listener.is_none() && now < self.ignore_others_until) {
            return Ok(None);
        }
        let mut credentials = self.remote.configured_key()?;
        let header = authenticate(packet.bytes(), &mut credentials)?;
        if let Some(listener) = listener
            && now.since(listener.calibrated) < CALIBRATION_LIFETIME
        {
            let sample = match listener.hear(&local, &header, now) {
                // Every worker's socket gets a copy of each broadcast.
                Err(Rejection::Duplicate) => return Ok(None),
                result => result?,
            };
            self.ignore_others_until = now.plus(MISSED_BROADCASTS * sample.interval);
            return Ok(Some(sample));
        }
        if now.since(self.last_calibration_attempt) >= MIN_CALIBRATION_SPACING {
            self.last_calibration_attempt = now;
            self.calibrate(packet.from, credentials)?;
        }
        Ok(None)
    }

    fn calibrate(&mut self, server: SocketAddr, credentials: Credentials) -> Result<()> {
        let mut association = self.remote.associate(server).association;
        association.credentials = credentials;
        let calibration = self.remote.query(&mut association, server)?;
        self.remote.claim_address(&[server])?;
        self.listener = Some(Listener::new(server.ip(), &calibration));
        Ok(())
    }
}
