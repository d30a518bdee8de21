//! Hears broadcasts, and sends our own.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossbeam::channel::Receiver;
use socket2::{InterfaceIndexOrAddress, SockRef};

use super::feed::Task;
use super::upstream::Remote;
use crate::association::Rejection;
use crate::association::broadcast::{Listener, announcement, authenticate};
use crate::association::exchange::Credentials;
use crate::association::symmetric::Association;
use crate::config;
use crate::host::logging::WarnOnce;
use crate::live::Live;
use crate::responder::inbox::ForwardedPacket;
use crate::sys::datagrams::Route;
use crate::sys::nic::Nic;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Utc};
use crate::workers::listeners::Outbox;

const RECALIBRATE_AFTER: f64 = 1024.0;
/// Forged broadcasts can draw no more requests from us than one in this many seconds.
const CALIBRATION_SPACING: f64 = 2.0;

struct Hearing {
    remote: Remote,
    listener: Option<Listener>,
    /// Until when the present sender keeps its place, and when one was last asked.
    held_until: Stamp<Raw>,
    asked: Stamp<Raw>,
}

pub(super) fn listening_task(
    remote: Remote,
    interface: &str,
    letters: Receiver<ForwardedPacket>,
    outbox: &Outbox,
) -> Result<Task> {
    let nic = Nic::find(interface)?;
    let group = remote.spec.group;
    let hears = |address: &SocketAddr| {
        address.ip().is_unspecified()
            && group.is_none_or(|group| group.is_ipv4() == address.is_ipv4())
    };
    let index =
        outbox.addresses.iter().position(hears).context(
            "broadcasts reach only a wildcard address; remove --listen, or add 0.0.0.0:123",
        )?;
    let socket = SockRef::from(&outbox.sockets[index]);
    match group {
        Some(IpAddr::V4(group)) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(nic.index))
        }
        Some(IpAddr::V6(group)) => socket.join_multicast_v6(&group, nic.index),
        None => Ok(()),
    }
    .with_context(|| format!("cannot join the multicast group on {interface}"))?;
    let mut hearing = Hearing {
        remote,
        listener: None,
        held_until: Stamp::default(),
        asked: Stamp::default(),
    };
    Ok(Task::new("broadcast-in".into(), move || {
        for letter in letters
            .iter()
            .filter(|letter| letter.interface == nic.index)
        {
            if let Some(result) = hearing.hear(&letter).transpose() {
                hearing.remote.publish(result, None);
            }
        }
        Ok(())
    }))
}

impl Hearing {
    fn hear(&mut self, letter: &ForwardedPacket) -> Result<Option<Sample<Utc>>> {
        let (sender, now) = (letter.from.ip(), letter.arrived);
        let local = self.remote.local(letter.from)?;
        let is_present_sender = self
            .listener
            .as_ref()
            .is_some_and(|listener| listener.sender == sender);
        if local.address == sender || (!is_present_sender && now < self.held_until) {
            return Ok(None);
        }
        let mut credentials = self.remote.shared_key()?;
        let header = authenticate(letter.bytes(), &mut credentials)?;
        if let Some(listener) = self.listener.as_mut().filter(|listener| {
            is_present_sender && now.since(listener.calibrated) < RECALIBRATE_AFTER
        }) {
            // Every worker's socket gets a copy of each broadcast.
            let sample = match listener.hear(&local, &header, now) {
                Err(Rejection::Duplicate) => return Ok(None),
                sample => sample?,
            };
            self.held_until = now.plus(4.0 * sample.interval);
            return Ok(Some(sample));
        }
        if now.since(self.asked) >= CALIBRATION_SPACING {
            self.asked = now;
            let calibration = self.remote.ask(
                &mut Association::new(&self.remote.spec, sender, credentials),
                letter.from,
            )?;
            self.remote.claim(&[letter.from])?;
            self.listener = Some(Listener::new(sender, &calibration));
        }
        Ok(None)
    }
}

pub fn sending_task(
    live: &Arc<Live>,
    settings: &config::Broadcast,
    mut outbox: Outbox,
) -> Result<Task> {
    let interface = settings
        .interface
        .as_deref()
        .map(Nic::find)
        .transpose()?
        .map_or(0, |nic| nic.index);
    for to in &settings.to {
        ensure!(
            interface != 0 || !to.0.ip().is_multicast(),
            "{to} is a multicast group; set broadcast.interface to the link that it is on"
        );
    }
    outbox
        .sockets
        .iter()
        .try_for_each(|socket| socket.set_broadcast(true))?;
    let (live, settings) = (live.clone(), settings.clone());
    Ok(Task::new("broadcast-out".into(), move || {
        let mut warnings: Vec<_> = settings.to.iter().map(|_| WarnOnce::default()).collect();
        loop {
            for (to, warning) in settings.to.iter().zip(&mut warnings) {
                let mut send = || {
                    let key = settings.key.map(|id| {
                        live.policy
                            .load()
                            .keys
                            .get(&id)
                            .cloned()
                            .with_context(|| format!("key {id} is not in the key file"))
                    });
                    let mut credentials =
                        key.transpose()?.map_or(Credentials::None, Credentials::Key);
                    let packet =
                        announcement(&live.reading(), settings.interval.0, &mut credentials);
                    packet.map_or(Ok(()), |packet| {
                        outbox.send(
                            &packet,
                            &Route {
                                interface,
                                ..Route::to(to.0)
                            },
                        )
                    })
                };
                warning.note("cannot broadcast", send());
            }
            let pause = if live.reading().is_synchronised() {
                settings.interval.0
            } else {
                1.0
            };
            std::thread::sleep(Duration::from_secs_f64(pause));
        }
    }))
}
