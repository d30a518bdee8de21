//! Answers what reaches the UDP sockets, and learns when its replies really left.

use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};

use super::IDLE_MILLIS;
use crate::host::{cores, threads};
use crate::live::{CardClock, Live};
use crate::protocol::frame::{Layout, address_bits};
use crate::protocol::ntp::Header;
use crate::responder::arrival::Card;
use crate::responder::departure::{Forecast, Forecaster};
use crate::responder::{
    BATCH, Incoming, Policy, Reply, ReplyTemplate, Responder, replies_per_reading,
};
use crate::stats::{Feature, Outcome, StampKind};
use crate::sys::clock;
use crate::sys::datagrams::{Datagrams, Departure, Envelope, Route};
use crate::time::host::Clocks;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// Sending takes microseconds a reply, so the clock is read afresh for every few.
const SEND_GROUP: usize = 8;
/// How often a batch is stamped on its way out, to keep the forecast true.
const SURVEY_INTERVAL: f64 = 0.005;
/// Stamping delays a reply a little, so after the first few only one batch in this many is.
const SURVEY_SPACING: u64 = 8;
/// Some cards hold one transmit stamp at a time, and ptp4l may need it.
const HARDWARE_DEPARTURE_INTERVAL: f64 = 0.001;

/// A batch whose first and last replies are being stamped.
#[derive(Default)]
struct Survey {
    handed_over: Stamp<Raw>,
    forecast: Forecast,
    replies: usize,
    /// Each one's receive stamp, and whether it is of an ordinary client.
    marks: [Option<(u64, bool)>; 2],
    first_left: Option<Stamp<Raw>>,
}

struct Worker {
    live: Arc<Live>,
    responder: Responder,
    snapshot: Reader<Snapshot>,
    cards: Vec<(CardClock, Card)>,
    datagrams: Datagrams,
    replies: Vec<(usize, Reply, Route)>,
    forecaster: Forecaster,
    survey: Survey,
    batches: u64,
    unbroken_run: usize,
    last_hardware_departure: Stamp<Raw>,
    /// For each socket, the clocks when it was last found empty.
    drained: Vec<Clocks>,
}

pub fn spawn(live: &Arc<Live>, core: usize, sockets: Vec<UdpSocket>, spins: bool) -> Result<()> {
    let name = format!("socket-{core}");
    let (live, responder, heartbeat) = (
        live.clone(),
        live.responder("socket", core)?,
        live.watchdog.watch(&name),
    );
    let run = move || {
        cores::pin(core);
        let mut worker = Worker {
            responder,
            snapshot: live.snapshot.clone(),
            cards: live
                .cards
                .iter()
                .map(|card| (card.clone(), Card::default()))
                .collect(),
            datagrams: Datagrams::new(BATCH),
            replies: Vec::with_capacity(BATCH),
            forecaster: Forecaster::default(),
            survey: Survey::default(),
            batches: 0,
            unbroken_run: 0,
            last_hardware_departure: Stamp::default(),
            drained: vec![clock::read(); sockets.len()],
            live,
        };
        let mut waits: Vec<_> = sockets
            .iter()
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        loop {
            heartbeat.beat();
            worker.snapshot.latest();
            let _ = poll(&mut waits, if spins { 0 } else { IDLE_MILLIS });
            for (index, (socket, wait)) in sockets.iter().zip(&waits).enumerate() {
                let events = wait.revents().unwrap_or(PollFlags::empty());
                if events.contains(PollFlags::POLLERR) {
                    worker.collect_departures(socket);
                }
                if events.contains(PollFlags::POLLIN) {
                    worker.serve(index, socket);
                }
            }
        }
    };
    threads::spawn(&name, &[], run).map(drop)
}

impl Worker {
    fn refresh_cards(&mut self, policy: &Policy, now: Stamp<Raw>) {
        for (clock, card) in &mut self.cards {
            *card = Card::new(clock.map.latest(), policy, now);
        }
    }

    /// A packet that came through a VLAN or bond device names that, so a lone card is tried anyway.
    fn card_for(&self, interface: u32) -> Card {
        match &self.cards[..] {
            [(clock, card)] if clock.nic.index != interface => card.optional(),
            cards => cards
                .iter()
                .find(|(clock, _)| clock.nic.index == interface)
                .map_or_else(Card::default, |(_, card)| *card),
        }
    }

    fn serve(&mut self, socket_index: usize, socket: &UdpSocket) {
        let count = self.datagrams.receive(socket).unwrap_or(0);
        let clocks = clock::read();
        // After a step of the host's clock, stamps from before it cannot be told from later ones.
        let trusts_stamps = !clocks.was_stepped_since(&self.drained[socket_index]);
        if count < BATCH {
            self.drained[socket_index] = clocks;
        }
        let (policy, template) = (
            self.live.policy.load(),
            ReplyTemplate::new(self.snapshot.latest(), clocks.raw),
        );
        self.refresh_cards(&policy, clocks.raw);
        self.replies.clear();
        (0..count).for_each(|index| {
            self.responder
                .prefetch_for(address_bits(self.datagrams.peer(index).ip()))
        });
        let mut unstamped = 0;
        for index in 0..count {
            let envelope = self.datagrams.envelope(index);
            let software = envelope
                .software
                .filter(|_| trusts_stamps)
                .map(|stamp| (clocks.real.nanos_since(stamp), StampKind::Socket));
            let age =
                self.card_for(envelope.interface)
                    .age(software, envelope.hardware, clocks.raw);
            let is_from_card = self
                .cards
                .iter()
                .any(|(clock, _)| clock.nic.index == envelope.interface);
            unstamped +=
                u64::from(is_from_card && age.is_ok_and(|(_, kind)| kind != StampKind::Hardware));
            match age.and_then(|age| {
                self.responder.respond(
                    &policy,
                    &template,
                    &incoming(&envelope, age),
                    self.datagrams.payload(index),
                )
            }) {
                Ok(reply) => {
                    let route = self.route(&envelope, &reply, clocks.raw);
                    self.replies.push((index, reply, route));
                }
                Err(outcome) => self.responder.tally.outcome(outcome),
            }
        }
        let mut replies = std::mem::take(&mut self.replies);
        self.unbroken_run = if count < BATCH {
            0
        } else {
            self.unbroken_run.saturating_add(count)
        };
        let group = replies_per_reading(self.unbroken_run).min(SEND_GROUP);
        replies
            .chunks_mut(group)
            .for_each(|group| self.send(socket, &policy, &template, group));
        self.replies = replies;
        if unstamped > 0 {
            self.live.unstamped_on_sockets.fetch_add(unstamped, Relaxed);
        }
    }

    fn route(&mut self, envelope: &Envelope, reply: &Reply, now: Stamp<Raw>) -> Route {
        let is_link_local = |ip: IpAddr| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let interface = if is_link_local(envelope.peer.ip()) || is_link_local(envelope.local) {
            envelope.interface
        } else {
            0
        };
        let mut departure = Departure::Unstamped;
        if reply.wants_departure {
            departure = Departure::Software;
            if !self.cards.is_empty()
                && now.since(self.last_hardware_departure) >= HARDWARE_DEPARTURE_INTERVAL
            {
                (departure, self.last_hardware_departure) = (Departure::Both, now);
            }
        }
        Route {
            peer: envelope.peer,
            source: Some(envelope.local),
            interface,
            departure,
        }
    }

    fn send(
        &mut self,
        socket: &UdpSocket,
        policy: &Policy,
        template: &ReplyTemplate,
        replies: &mut [(usize, Reply, Route)],
    ) {
        let count = replies.len();
        self.batches += 1;
        let is_surveyed = template.raw.since(self.survey.handed_over) >= SURVEY_INTERVAL
            && (self.batches < SURVEY_SPACING.pow(2)
                || self.batches.is_multiple_of(SURVEY_SPACING));
        if is_surveyed {
            self.survey = Survey {
                replies: count,
                ..Survey::default()
            };
            for (mark, place) in self.survey.marks.iter_mut().zip([0, count - 1]).take(count) {
                let (index, reply, route) = &mut replies[place];
                *mark = Header::parse(self.datagrams.payload(*index))
                    .map(|header| (header.receive.get(), !reply.wants_departure));
                route.departure = route.departure.max(Departure::Software);
            }
        }
        for (index, reply, route) in &*replies {
            self.datagrams.queue(*index, reply.length.into(), route);
        }

        let signed = replies
            .iter()
            .filter(|(_, reply, _)| reply.is_signed())
            .count();
        let now = clock::raw();
        let forecast = self.forecaster.forecast(now, count, signed);
        let lead = |place: usize| {
            now.nanos_since(template.raw) + forecast.first + place as i64 * forecast.step
        };
        for (place, (index, reply, _)) in replies.iter().enumerate() {
            self.responder.finish(
                policy,
                template,
                reply,
                self.datagrams.payload(*index),
                lead(place),
            );
        }
        let (handed_over, mut failed) = (clock::raw(), [false; SEND_GROUP]);
        self.datagrams.send(socket, |place, _| failed[place] = true);

        self.forecaster
            .observe_finishing(handed_over.nanos_since(now), count, signed);
        if is_surveyed {
            (self.survey.handed_over, self.survey.forecast) = (handed_over, forecast);
        }
        for (place, (_, reply, _)) in replies.iter().enumerate() {
            if failed[place] {
                self.responder.tally.outcome(Outcome::SendFailed);
            } else {
                self.responder.count_sent(reply, lead(place));
            }
        }
    }

    fn collect_departures(&mut self, socket: &UdpSocket) {
        let count = self.datagrams.receive_departures(socket);
        let clocks = clock::read();
        self.refresh_cards(&self.live.policy.load(), clocks.raw);
        for index in 0..count {
            let envelope = self.datagrams.envelope(index);
            let hardware = self
                .card_for(envelope.interface)
                .hardware(envelope.hardware, clocks.raw);
            let software = envelope
                .software
                .map(|stamp| clocks.raw_of_real(stamp))
                .filter(|left| *left <= clocks.raw);
            let frame = self.datagrams.payload(index);
            let sent = Layout::parse(frame).and_then(|layout| {
                Some((
                    layout.addresses[1],
                    Header::parse(&frame[layout.payload()])?.receive.get(),
                ))
            });
            let (Some((client, receive)), Some(left)) = (sent, hardware.or(software)) else {
                continue;
            };
            if !self.survey.observe(receive, left, &mut self.forecaster) {
                self.live.shared.save_departure(
                    client,
                    receive,
                    ReplyTemplate::new(self.snapshot.latest(), left).timestamp,
                );
                hardware
                    .iter()
                    .for_each(|_| self.responder.tally.feature(Feature::HardwareDeparture));
            }
        }
    }
}

impl Survey {
    /// Says whether the reply was stamped for the survey alone.
    fn observe(&mut self, receive: u64, left: Stamp<Raw>, forecaster: &mut Forecaster) -> bool {
        let mut marks = self.marks.iter_mut().enumerate();
        let Some((place, (_, is_ordinary))) =
            marks.find_map(|(place, mark)| Some((place, mark.take_if(|mark| mark.0 == receive)?)))
        else {
            return false;
        };
        if place == 0 {
            self.first_left = Some(left);
            forecaster.observe_lead(&self.forecast, left.nanos_since(self.handed_over));
        } else if let Some(first) = self.first_left {
            forecaster.observe_step(left.nanos_since(first) / (self.replies as i64 - 1));
        }
        is_ordinary
    }
}

fn incoming(envelope: &Envelope, (age_nanos, stamp): (i64, StampKind)) -> Incoming {
    Incoming {
        address: address_bits(envelope.peer.ip()),
        port: envelope.peer.port(),
        local: address_bits(envelope.local),
        interface: envelope.interface,
        is_unicast: envelope.is_unicast,
        is_over_limit: false,
        age_nanos,
        stamp,
    }
}
