//! The thread that takes the packets that workers forward, and delivers them to symmetric peers,
//! to broadcast clients and to the responder for `ntpq`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::config::source::AssociationMode;
use crate::host::threads::Watchdog;
use crate::monitor::ntpq;
use crate::protocol::ntp::{Flags, Mode};
use crate::responder::ResponderShared;
use crate::responder::inbox::ForwardedPacket;
use crate::shared::drivers::DriverStatuses;
use crate::shared::reports::Reporter;
use crate::sources::{Mailbox, Task};
use crate::sys::datagrams::Route;
use crate::workers::listeners::Outbox;

/// The name under which the thread appears in `ps` and in the watchdog's messages.
const THREAD_NAME: &str = "dispatch";
/// The inbox is polled, so that workers never have to wake a thread. The delay costs no accuracy,
/// because each packet carries its arrival time.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct Dispatcher {
    pub responder: Arc<ResponderShared>,
    pub reporter: Reporter,
    pub drivers: DriverStatuses,
    pub mailboxes: Vec<Mailbox>,
    pub outbox: Outbox,
}

impl Dispatcher {
    pub fn into_task(mut self, watchdog: &Watchdog) -> Task {
        let heartbeat = watchdog.watch(THREAD_NAME);
        Task::new(THREAD_NAME.into(), move || {
            loop {
                heartbeat.beat();
                match self.responder.inbox.take() {
                    Some(packet) => self.dispatch(&packet),
                    None => std::thread::sleep(POLL_INTERVAL),
                }
            }
        })
    }

    fn dispatch(&mut self, packet: &ForwardedPacket) {
        match Flags::of_packet(packet.bytes()).map(Flags::mode) {
            Some(Mode::Control) => self.answer_ntpq(packet),
            Some(Mode::Broadcast) => {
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
        for response in ntpq::answer(&self.reporter, request.bytes()) {
            let _ = self.outbox.send(&response, &route);
        }
    }

    /// The mailbox of the association with `sender`. A new sender is given a free passive slot.
    fn peer_mailbox(&self, sender: SocketAddr) -> Option<&Mailbox> {
        let mut statuses = self.drivers.lock();
        let address_of = |mailbox: &Mailbox| statuses[mailbox.source.index()].address;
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
        let mut addresses = statuses.iter().filter_map(|status| status.address);
        if addresses.any(|address| address.ip() == sender.ip()) {
            return None;
        }
        let free = self.mailboxes.iter().find(|mailbox| {
            mailbox.mode == AssociationMode::SymmetricPassive && address_of(mailbox).is_none()
        })?;
        statuses[free.source.index()].address = Some(sender);
        Some(free)
    }
}
