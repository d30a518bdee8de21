//! The thread that takes the packets that workers forward, and delivers them to symmetric peers,
//! to broadcast clients and to the responder for `ntpq`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::config::source::{AssociationMode, Source};
use crate::host::threads::lock;
use crate::live::Live;
use crate::monitor::ntpq;
use crate::protocol::ntp::mode;
use crate::responder::inbox::ForwardedPacket;
use crate::sources::{Mailbox, Task};
use crate::sys::datagrams::Route;
use crate::workers::listeners::Outbox;

/// The name under which the thread appears in `ps` and in the watchdog's messages.
const THREAD_NAME: &str = "post";
/// The inbox is polled, so that workers never have to wake a thread. The delay costs no accuracy,
/// because each packet carries its arrival time.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The mode is the low three bits of a packet's first byte (RFC 5905 section 7.3).
const MODE_MASK: u8 = 0b111;

pub fn task(live: &Arc<Live>, specs: Vec<Source>, mailboxes: Vec<Mailbox>, outbox: Outbox) -> Task {
    let heartbeat = live.watchdog.watch(THREAD_NAME);
    let mut dispatcher = Dispatcher {
        live: live.clone(),
        specs,
        mailboxes,
        outbox,
    };
    Task::new(THREAD_NAME.into(), move || {
        loop {
            heartbeat.beat();
            match dispatcher.live.shared.inbox.take() {
                Some(packet) => dispatcher.dispatch(&packet),
                None => std::thread::sleep(POLL_INTERVAL),
            }
        }
    })
}

struct Dispatcher {
    live: Arc<Live>,
    specs: Vec<Source>,
    mailboxes: Vec<Mailbox>,
    outbox: Outbox,
}

impl Dispatcher {
    fn dispatch(&mut self, packet: &ForwardedPacket) {
        match packet.bytes().first().map(|flags| flags & MODE_MASK) {
            Some(mode::CONTROL) => self.answer_ntpq(packet),
            Some(mode::BROADCAST) => {
                for mailbox in &self.mailboxes {
                    if mailbox.mode == AssociationMode::BroadcastClient {
                        let _ = mailbox.packets.try_send(packet.clone());
                    }
                }
            }
            _ => {
                if let Some(mailbox) = self.peer_mailbox(packet.from) {
                    let _ = mailbox.packets.try_send(packet.clone());
                }
            }
        }
    }

    fn answer_ntpq(&mut self, request: &ForwardedPacket) {
        let route = Route {
            source: request.to,
            ..Route::to(request.from)
        };
        for response in ntpq::answer(&self.live, &self.specs, request.bytes()) {
            let _ = self.outbox.send(&response, &route);
        }
    }

    /// The mailbox of the association with `sender`. A new sender is given a free passive slot.
    fn peer_mailbox(&self, sender: SocketAddr) -> Option<&Mailbox> {
        let mut links = lock(&self.live.links);
        let address_of = |mailbox: &Mailbox| links[mailbox.source.index()].address;
        for mailbox in &self.mailboxes {
            let is_symmetric = matches!(
                mailbox.mode,
                AssociationMode::SymmetricActive | AssociationMode::SymmetricPassive
            );
            if is_symmetric && address_of(mailbox) == Some(sender) {
                return Some(mailbox);
            }
        }
        // One host gets one vote, however many ports it sends from.
        let mut addresses = links.iter().filter_map(|link| link.address);
        if addresses.any(|address| address.ip() == sender.ip()) {
            return None;
        }
        let free = self.mailboxes.iter().find(|mailbox| {
            mailbox.mode == AssociationMode::SymmetricPassive && address_of(mailbox).is_none()
        })?;
        links[free.source.index()].address = Some(sender);
        Some(free)
    }
}
