//! Sends at a set rate whatever comes back, which shows loss and latency.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::Options;
use super::score::Score;
use super::transport::Transport;
use crate::association::exchange::{Exchange, Nonce};
use crate::association::{Credentials, Rejection};
use crate::client::ProbeEvent;
use crate::protocol::ntp::{Header, STRATUM_MAX, STRATUM_PRIMARY};
use crate::responder::BATCH;
use crate::sys::{self, clock};
use crate::time::{LeapIndicator, Real, Stamp};

/// A request's slot is in the low bits of its timestamps, so a reply finds it at once.
const SLOT_MASK: u64 = (1 << 17) - 1;
/// The seconds for which the last replies are waited for.
const GRACE: f64 = 0.5;
/// Each interleaving client asks this many times a second, as real ones that use it do at most.
const INTERLEAVED_RATE: u32 = 8;
/// The least delay, in seconds, of a valid reply. It is negative to allow for coarse timestamps.
const MIN_DELAY: f64 = -1e-3;

/// One simulated client.
#[derive(Clone, Default)]
struct Slot {
    exchange: Exchange<Real>,
    source: Option<IpAddr>,
    /// The length of the request, which a reply must not exceed.
    length: usize,
    /// Whether the request before the latest went unanswered, and that reply may yet come.
    is_overtaken: bool,
    is_waiting: bool,
}

struct Clients<'a> {
    options: &'a Options,
    slots: Vec<Slot>,
    credentials: Credentials,
    random: fastrand::Rng,
    packet: Vec<u8>,
    asked: u64,
}

pub fn run(
    options: &Options,
    transport: &mut dyn Transport,
    credentials: Credentials,
    score: &mut Score,
) -> Result<()> {
    // A slot is used again after about two seconds, or sooner at rates that no server answers
    // so late.
    let slots = if options.client.interleaved {
        options.peak_rate() / INTERLEAVED_RATE
    } else {
        options.peak_rate().saturating_mul(2)
    };
    let slots = vec![Slot::default(); u64::from(slots).clamp(1, SLOT_MASK + 1) as usize];
    let mut clients = Clients {
        options,
        slots,
        credentials,
        random: fastrand::Rng::with_seed(sys::random()?),
        packet: Vec::new(),
        asked: 0,
    };
    let first_rate = f64::from(options.rate);
    let last_rate = f64::from(options.ramp_to.unwrap_or(options.rate));
    let rate_at = |elapsed: f64| first_rate + (last_rate - first_rate) * elapsed / options.duration;
    nix::sys::prctl::set_timerslack(1000)?;
    score.begin();
    while let elapsed = score.elapsed()
        && elapsed < options.duration
    {
        let owed = elapsed * first_rate.midpoint(rate_at(elapsed)) - clients.asked as f64;
        for _ in 0..(owed.ceil() as usize).min(BATCH) {
            clients.ask(transport);
        }
        score.counts.sent += transport.flush()?;
        transport.drain(&mut |event| clients.handle(event, score))?;
        score.show_progress();
        if owed <= 0.0 {
            wait(
                transport,
                (-owed / rate_at(elapsed).max(1.0)).min(options.duration - elapsed),
            );
        }
    }
    score.stop_sending();
    while score.elapsed() < options.duration + GRACE && score.counts.replies < score.counts.sent {
        wait(transport, 0.01);
        transport.flush()?;
        transport.drain(&mut |event| clients.handle(event, score))?;
    }
    Ok(())
}

fn is_synchronised(header: &Header) -> bool {
    header.flags.leap() != LeapIndicator::Unsynchronised
        && (STRATUM_PRIMARY..=STRATUM_MAX).contains(&header.stratum)
}

fn wait(transport: &dyn Transport, seconds: f64) {
    let mut fds: Vec<_> = transport
        .fds()
        .into_iter()
        .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
        .collect();
    let _ = ppoll(
        &mut fds,
        Some(Duration::from_secs_f64(seconds.max(0.0)).into()),
        None,
    );
}

impl Clients<'_> {
    fn ask(&mut self, transport: &mut dyn Transport) {
        let index = self.asked % self.slots.len() as u64;
        let interleave = self.options.client.interleaved;
        let mut nonce = Nonce {
            transmit: self.random.u64(..) & !SLOT_MASK | index,
            receive: self.random.u64(..) & !SLOT_MASK | index,
            id: [0; 32],
        };
        self.random.fill(&mut nonce.id);
        let slot = &mut self.slots[index as usize];
        slot.exchange.request(
            &mut self.packet,
            &mut self.credentials,
            nonce,
            0,
            interleave,
            clock::real(),
        );
        // An interleaving client must keep its address, by which the server knows it.
        let client = if interleave { index } else { self.asked };
        slot.source = self.options.source(client);
        slot.length = self.packet.len();
        slot.is_overtaken = std::mem::replace(&mut slot.is_waiting, true);
        transport.queue(slot.source, &self.packet);
        self.asked += 1;
    }

    fn handle(&mut self, event: ProbeEvent<'_>, score: &mut Score) {
        match event {
            ProbeEvent::Departure { transmit, at, .. } => {
                if let Some(slot) = self.slots.get_mut((transmit & SLOT_MASK) as usize) {
                    slot.exchange.departed(transmit, at);
                }
            }
            ProbeEvent::Reply { packet, at, to } => self.check_reply(packet, at, to, score),
        }
    }

    fn check_reply(&mut self, packet: &[u8], at: Stamp<Real>, to: IpAddr, score: &mut Score) {
        let Some(slot) = Header::parse(packet).and_then(|header| {
            self.slots
                .get_mut((header.origin.to_bits() & SLOT_MASK) as usize)
        }) else {
            score.counts.invalid += 1;
            return;
        };
        let result = slot.exchange.reply(packet, &mut self.credentials, at);
        let fits_request =
            packet.len() <= slot.length && slot.source.is_none_or(|source| source == to);
        slot.is_waiting &= result.is_err();
        let counts = &mut score.counts;
        match result {
            // The reply is so late that it counts as lost.
            Err(Rejection::Bogus | Rejection::Duplicate)
                if std::mem::take(&mut slot.is_overtaken) => {}
            Err(Rejection::Kiss(..)) => counts.kisses += 1,
            Ok(trip) if fits_request && !is_synchronised(&trip.header) => {
                counts.unsynchronised += 1
            }
            Ok(trip)
                if fits_request && trip.residence_time() >= 0.0 && trip.delay() > MIN_DELAY =>
            {
                counts.replies += 1;
                counts.interleaved += u64::from(trip.is_interleaved);
                // A run that asks for interleaving is about those replies alone.
                if trip.is_interleaved == self.options.client.interleaved {
                    score.record_timing(trip.returned.since(trip.sent), trip.offset());
                }
            }
            _ => counts.invalid += 1,
        }
    }
}
