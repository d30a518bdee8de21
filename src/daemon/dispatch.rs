//! Delivers the packets that workers pass along: to peers, to broadcast listeners, and to `ntpq`.

use std::sync::Arc;
use std::time::Duration;

use crate::config::source::{Kind, Source};
use crate::host::threads::lock;
use crate::live::Live;
use crate::monitor::ntpq;
use crate::protocol::ntp::mode;
use crate::responder::inbox::ForwardedPacket;
use crate::sources::{Mailbox, Task};
use crate::sys::datagrams::Route;
use crate::workers::listeners::Outbox;

/// Letters carry their arrival times, so this delay costs no accuracy, and workers need wake nobody.
const ROUND: Duration = Duration::from_millis(10);

pub fn task(
    live: &Arc<Live>,
    specs: Vec<Source>,
    mailboxes: Vec<Mailbox>,
    mut outbox: Outbox,
) -> Task {
    let (live, heartbeat) = (live.clone(), live.watchdog.watch("post"));
    Task::new("post".into(), move || {
        loop {
            heartbeat.beat();
            let Some(letter) = live.shared.inbox.take() else {
                std::thread::sleep(ROUND);
                continue;
            };
            let deliver = |mailbox: &Mailbox| drop(mailbox.letters.try_send(letter.clone()));
            match letter.bytes().first().map(|flags| flags & 7) {
                Some(mode::CONTROL) => {
                    let route = Route {
                        source: letter.to,
                        ..Route::to(letter.from)
                    };
                    ntpq::answer(&live, &specs, letter.bytes())
                        .iter()
                        .for_each(|packet| drop(outbox.send(packet, &route)));
                }
                Some(mode::BROADCAST) => mailboxes
                    .iter()
                    .filter(|mailbox| matches!(mailbox.kind, Kind::Broadcast(_)))
                    .for_each(deliver),
                _ => peer_of(&live, &mailboxes, &letter)
                    .into_iter()
                    .for_each(deliver),
            }
        }
    })
}

/// The association with the sender, or else a free place for an unconfigured peer.
fn peer_of<'a>(
    live: &Live,
    mailboxes: &'a [Mailbox],
    letter: &ForwardedPacket,
) -> Option<&'a Mailbox> {
    let mut links = lock(&live.links);
    let mut peers = mailboxes
        .iter()
        .filter(|mailbox| matches!(mailbox.kind, Kind::Peer(_) | Kind::Passive));
    if let Some(known) = peers
        .clone()
        .find(|mailbox| links[mailbox.source].address == Some(letter.from))
    {
        return Some(known);
    }
    // One host gets one vote, however many ports it sends from.
    links
        .iter()
        .filter_map(|link| link.address)
        .all(|address| address.ip() != letter.from.ip())
        .then_some(())?;
    let free = peers
        .find(|mailbox| mailbox.kind == Kind::Passive && links[mailbox.source].address.is_none())?;
    links[free.source].address = Some(letter.from);
    Some(free)
}
