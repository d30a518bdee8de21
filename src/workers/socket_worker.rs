//! Answers what reaches the UDP sockets, and learns when its replies really left
//! (the kernel's Documentation/networking/timestamping.rst, section 2).

mod over_ptp;
mod survey;

use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use nix::poll::{PollFd, PollFlags, poll};

use self::survey::{Marked, Survey};
use super::{IDLE_MILLIS, WorkerContext};
use crate::host::threads::Heartbeat;
use crate::host::{cores, threads};
use crate::protocol::frame::{Layout, address_bits};
use crate::protocol::ntp::Header;
use crate::protocol::ptp::Transport;
use crate::responder::arrival::{Age, NicTimestamps, StampCounts};
use crate::responder::departure::{Forecaster, Pending};
use crate::responder::{
    BATCH, Incoming, Policy, Reply, ReplyTemplate, Responder, ResponderShared, replies_per_reading,
};
use crate::shared::counters::ReplyPath;
use crate::shared::timestamping::TimestampingNic;
use crate::stats::{Feature, Outcome, StampKind};
use crate::sys::clock;
use crate::sys::datagrams::{Datagrams, Envelope, Route, TxTimestamps};
use crate::time::host::Clocks;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// Sending takes microseconds a reply, so the clock is read afresh for at most this many.
const SEND_GROUP: usize = 8;
/// The least time between requests for a hardware transmit timestamp, in seconds. Some NICs hold
/// one at a time, and ptp4l may need it.
const HARDWARE_DEPARTURE_INTERVAL: f64 = 0.001;
/// The bytes of Ethernet, IP and UDP headers before a payload. A socket does not show VLAN tags or
/// IP options, so a frame that has them is taken to be that much shorter.
const IPV4_HEADERS: usize = 14 + 20 + 8;
const IPV6_HEADERS: usize = 14 + 40 + 8;

/// A NIC that gives hardware timestamps, with what holds of it for the batch in hand.
struct NicInBatch {
    nic: TimestampingNic,
    timestamps: NicTimestamps,
    counts: StampCounts,
}

struct Outgoing {
    /// The request's slot in `Worker::datagrams`, where the reply has been written over it.
    slot: usize,
    reply: Reply,
    route: Route,
    /// Where the NTP packet begins in the slot: after a PTP header, or else at 0.
    start: usize,
}

struct Worker {
    policy: Arc<ArcSwap<Policy>>,
    shared: Arc<ResponderShared>,
    responder: Responder,
    snapshot: Reader<Snapshot>,
    nics: Vec<NicInBatch>,
    datagrams: Datagrams,
    outgoing: Vec<Outgoing>,
    forecaster: Forecaster,
    survey: Survey,
    /// The requests answered since a socket was last found empty.
    unbroken_run: usize,
    last_hardware_departure: Stamp<Raw>,
    /// For each socket, the clocks when it was last found empty.
    drained: Vec<Clocks>,
    ptp_sequence: u16,
}

pub fn spawn(
    context: &WorkerContext,
    core: usize,
    sockets: Vec<UdpSocket>,
    ptp_sockets: Vec<UdpSocket>,
    busy_polls: bool,
) -> Result<()> {
    let name = format!("socket-{core}");
    let responder = context.responder(ReplyPath::Socket, core)?;
    let heartbeat = context.watchdog.watch(&name);
    let context = context.clone();
    threads::spawn(&name, &[], move || {
        // Pinned first, so that its buffers come from its own NUMA node.
        cores::pin(core);
        let timeout = if busy_polls { 0 } else { IDLE_MILLIS };
        let ntp = sockets.into_iter().map(|socket| (socket, Transport::Udp));
        let ptp = ptp_sockets
            .into_iter()
            .map(|socket| (socket, Transport::Ptp));
        let sockets: Vec<_> = ntp.chain(ptp).collect();
        Worker::new(context, responder, sockets.len()).run(&sockets, &heartbeat, timeout)
    })?;
    Ok(())
}

impl Worker {
    fn new(context: WorkerContext, responder: Responder, sockets: usize) -> Self {
        let in_batch = |nic| NicInBatch {
            nic,
            timestamps: NicTimestamps::default(),
            counts: StampCounts::default(),
        };
        Self {
            policy: context.policy,
            shared: context.shared,
            responder,
            snapshot: context.snapshot,
            nics: context.nics.into_iter().map(in_batch).collect(),
            datagrams: Datagrams::new(BATCH),
            outgoing: Vec::with_capacity(BATCH),
            forecaster: Forecaster::default(),
            survey: Survey::default(),
            unbroken_run: 0,
            last_hardware_departure: Stamp::default(),
            drained: vec![clock::read(); sockets],
            ptp_sequence: 0,
        }
    }

    fn run(
        &mut self,
        sockets: &[(UdpSocket, Transport)],
        heartbeat: &Heartbeat,
        timeout_millis: u16,
    ) -> ! {
        let mut waits: Vec<_> = sockets
            .iter()
            .map(|(socket, _)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        loop {
            heartbeat.beat();
            // An idle worker's copy of the snapshot must stay fresh, in case a later read is torn.
            self.snapshot.latest();
            let _ = poll(&mut waits, timeout_millis);
            for (index, ((socket, transport), wait)) in sockets.iter().zip(&waits).enumerate() {
                let events = wait.revents().unwrap_or(PollFlags::empty());
                // Transmit timestamps come by the socket's error queue.
                if events.contains(PollFlags::POLLERR) {
                    self.collect_departures(socket, *transport);
                }
                if events.contains(PollFlags::POLLIN) {
                    self.serve(index, socket, *transport);
                }
            }
        }
    }

    fn refresh_nics(&mut self, policy: &Policy, now: Stamp<Raw>, transport: Transport) {
        for one in &mut self.nics {
            one.timestamps = one.nic.for_batch(policy, now, transport);
        }
    }

    /// A packet that came through a VLAN or bond device names that device, so a lone NIC's clock
    /// is tried whatever the interface.
    fn timestamps_for(&self, interface: u32) -> NicTimestamps {
        let named = self.nics.iter().find(|one| one.nic.nic.index == interface);
        match (named, &self.nics[..]) {
            (Some(one), _) => one.timestamps,
            (None, [only]) => NicTimestamps {
                is_required: false,
                ..only.timestamps
            },
            (None, _) => NicTimestamps::default(),
        }
    }

    fn serve(&mut self, socket_index: usize, socket: &UdpSocket, transport: Transport) {
        let count = self.datagrams.receive(socket).unwrap_or(0);
        let clocks = clock::read();
        // After a step of the host's clock, earlier software timestamps cannot be told from later.
        let trusts_software = !clocks.was_stepped_since(&self.drained[socket_index]);
        if count < BATCH {
            self.drained[socket_index] = clocks;
            self.unbroken_run = 0;
        } else {
            self.unbroken_run = self.unbroken_run.saturating_add(count);
        }
        let policy = self.policy.load();
        let template = ReplyTemplate::new(self.snapshot.latest(), clocks.raw);
        self.refresh_nics(&policy, clocks.raw, transport);
        for slot in 0..count {
            let client = address_bits(self.datagrams.peer(slot).ip());
            self.responder.prefetch_for(client);
        }

        // The list is lent out, so that `send` can borrow the rest of the worker.
        let mut outgoing = std::mem::take(&mut self.outgoing);
        for slot in 0..count {
            let envelope = self.datagrams.envelope(slot);
            // Port 319 also hears real PTP, whose frames are no concern of ours.
            let payload = self.datagrams.payload(slot);
            if transport.packet_in(payload).is_none() {
                self.responder.tally.count_outcome(Outcome::Ignored);
                continue;
            }
            let age = self.age_of(slot, &envelope, &clocks, trusts_software);
            let reply = age.and_then(|age| match transport {
                Transport::Udp => {
                    let packet = self.datagrams.payload(slot);
                    let incoming = incoming(&envelope, age);
                    let reply = self
                        .responder
                        .respond(&policy, &template, &incoming, packet)?;
                    Ok((reply, 0))
                }
                Transport::Ptp => self.respond_over_ptp(slot, &envelope, age, &policy, &template),
            });
            match reply {
                Ok((reply, start)) => {
                    let route = self.route(&envelope, &reply, clocks.raw);
                    outgoing.push(Outgoing {
                        slot,
                        reply,
                        route,
                        start,
                    });
                }
                Err(outcome) => self.responder.tally.count_outcome(outcome),
            }
        }
        let group_size = replies_per_reading(self.unbroken_run).min(SEND_GROUP);
        for group in outgoing.chunks_mut(group_size) {
            self.send(socket, &policy, &template, group);
        }
        outgoing.clear();
        self.outgoing = outgoing;
        for one in &mut self.nics {
            one.nic
                .add_counts(std::mem::take(&mut one.counts), transport);
        }
    }

    /// Chooses a request's receive timestamp, and counts the choice for its NIC.
    fn age_of(
        &mut self,
        slot: usize,
        envelope: &Envelope,
        clocks: &Clocks,
        trusts_software: bool,
    ) -> Result<Age, Outcome> {
        let software = envelope.software.filter(|_| trusts_software);
        let software = software.map(|stamp| Age {
            nanos: clocks.real.nanos_since(stamp),
            stamp: StampKind::Socket,
        });
        let frame_length = frame_length(envelope, self.datagrams.payload(slot));
        let timestamps = self.timestamps_for(envelope.interface);
        let age = timestamps.age(software, envelope.hardware, frame_length, clocks.raw);
        let mut nics = self.nics.iter_mut();
        if let Some(one) = nics.find(|one| one.nic.nic.index == envelope.interface) {
            if age.is_ok_and(|age| age.stamp == StampKind::Hardware) {
                one.counts.hardware += 1;
            } else {
                one.counts.missed += 1;
            }
        }
        age
    }

    /// A reply leaves from the address that was asked, and by the routing table unless either
    /// address is link-local.
    fn route(&mut self, envelope: &Envelope, reply: &Reply, now: Stamp<Raw>) -> Route {
        let is_link_local = |ip: IpAddr| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let is_scoped = is_link_local(envelope.peer.ip()) || is_link_local(envelope.local);
        let mut departure = TxTimestamps::Unstamped;
        if reply.wants_departure {
            departure = TxTimestamps::Software;
            let is_due = now.since(self.last_hardware_departure) >= HARDWARE_DEPARTURE_INTERVAL;
            if !self.nics.is_empty() && is_due {
                departure = TxTimestamps::Both;
                self.last_hardware_departure = now;
            }
        }
        Route {
            peer: envelope.peer,
            source: Some(envelope.local),
            interface: if is_scoped { envelope.interface } else { 0 },
            departure,
        }
    }

    fn send(
        &mut self,
        socket: &UdpSocket,
        policy: &Policy,
        template: &ReplyTemplate,
        group: &mut [Outgoing],
    ) {
        let is_surveyed = self.survey.is_due(template.raw);
        if is_surveyed {
            let first = group.first_mut().and_then(|one| self.mark(one));
            let last = group[1..].last_mut().and_then(|one| self.mark(one));
            self.survey.begin(group.len(), first, last);
        }
        for one in group.iter() {
            self.datagrams.queue(
                one.slot,
                one.start + usize::from(one.reply.length),
                &one.route,
            );
        }
        let pending = Pending {
            replies: group.len(),
            signed: group.iter().filter(|one| one.reply.is_signed()).count(),
        };

        let now = clock::raw();
        let forecast = self.forecaster.forecast(now, pending);
        let first_lead = now.nanos_since(template.raw) + forecast.first;
        let lead = |place: usize| first_lead + place as i64 * forecast.step;
        for (place, one) in group.iter().enumerate() {
            let packet = &mut self.datagrams.payload(one.slot)[one.start..];
            self.responder
                .finish(policy, template, &one.reply, packet, lead(place));
        }
        let mut has_failed = [false; SEND_GROUP];
        let handed_over = clock::raw();
        self.datagrams
            .send(socket, |place, _| has_failed[place] = true);

        self.forecaster
            .observe_finishing(handed_over.nanos_since(now), pending);
        if is_surveyed {
            self.survey.note_handover(handed_over, forecast);
        }
        for (place, one) in group.iter().enumerate() {
            if has_failed[place] {
                self.responder.tally.count_outcome(Outcome::SendFailed);
            } else {
                self.responder.count_sent(&one.reply, lead(place));
            }
        }
    }

    /// Asks for a reply's transmit timestamp on the survey's behalf.
    fn mark(&mut self, one: &mut Outgoing) -> Option<Marked> {
        one.route.departure = one.route.departure.max(TxTimestamps::Software);
        let header = Header::parse(&self.datagrams.payload(one.slot)[one.start..])?;
        Some(Marked {
            receive: header.receive.to_bits(),
            is_wanted_by_client: one.reply.wants_departure,
        })
    }

    /// Reads back sent frames with their transmit timestamps, for the survey and for interleaved
    /// clients (RFC 9769, section 2).
    fn collect_departures(&mut self, socket: &UdpSocket, transport: Transport) {
        let count = self.datagrams.receive_tx_timestamps(socket);
        let clocks = clock::read();
        self.refresh_nics(&self.policy.load(), clocks.raw, transport);
        for slot in 0..count {
            let envelope = self.datagrams.envelope(slot);
            let timestamps = self.timestamps_for(envelope.interface);
            let hardware = timestamps.departure(envelope.hardware, clocks.raw);
            let software = envelope.software.map(|stamp| clocks.raw_of_real(stamp));
            let Some(left) = hardware.or(software.filter(|left| *left <= clocks.raw)) else {
                continue;
            };
            let frame = self.datagrams.payload(slot);
            let Some(layout) = Layout::parse(frame) else {
                continue;
            };
            let packet = transport.packet_in(&frame[layout.payload()]);
            let Some(header) = packet.and_then(Header::parse) else {
                continue;
            };
            let receive = header.receive;
            let mark = self
                .survey
                .observe(receive.to_bits(), left, &mut self.forecaster);
            if mark.is_none_or(|mark| mark.is_wanted_by_client) {
                let departure = ReplyTemplate::new(self.snapshot.latest(), left).ntp_time();
                self.shared
                    .save_departure(layout.addresses.destination, receive, departure);
                if hardware.is_some() {
                    self.responder
                        .tally
                        .count_feature(Feature::HardwareDeparture);
                }
            }
        }
    }
}

fn frame_length(envelope: &Envelope, payload: &[u8]) -> usize {
    let headers = if envelope.peer.is_ipv4() {
        IPV4_HEADERS
    } else {
        IPV6_HEADERS
    };
    headers + payload.len()
}

fn incoming(envelope: &Envelope, age: Age) -> Incoming {
    Incoming {
        source: address_bits(envelope.peer.ip()),
        source_port: envelope.peer.port(),
        destination: address_bits(envelope.local),
        interface: envelope.interface,
        is_unicast: envelope.is_unicast,
        is_over_limit: false,
        age_nanos: age.nanos,
        stamp_kind: age.stamp,
        ptp_correction: None,
    }
}
