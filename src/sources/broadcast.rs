//! The broadcast server: a thread that sends this server's time to broadcast and multicast
//! addresses.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::context::SourceContext;
use super::feed::Task;
use crate::association::Credentials;
use crate::association::broadcast::announcement;
use crate::config;
use crate::host::logging::WarnOnce;
use crate::sys::datagrams::Route;
use crate::sys::nic::Nic;
use crate::workers::listeners::Outbox;

/// The interface index that leaves the choice of interface to the routing table.
const ANY_INTERFACE: u32 = 0;
/// Seconds between attempts while the clock is unsynchronised, so that broadcasts start promptly.
const UNSYNCHRONISED_PAUSE: f64 = 1.0;

pub fn sending_task(
    context: Arc<SourceContext>,
    settings: &config::Broadcast,
    outbox: Outbox,
) -> Result<Task> {
    let interface = match &settings.interface {
        Some(name) => Nic::find(name)?.index,
        None => ANY_INTERFACE,
    };
    for to in &settings.to {
        ensure!(
            interface != ANY_INTERFACE || !to.0.ip().is_multicast(),
            "{to} is a multicast group; set broadcast.interface to the link that it is on"
        );
    }
    for socket in &outbox.sockets {
        socket.set_broadcast(true)?;
    }
    let mut server = BroadcastServer {
        context,
        outbox,
        interface,
        key_id: settings.key,
        interval: settings.interval.0,
    };
    let destinations: Vec<_> = settings.to.iter().map(|to| to.0).collect();
    Ok(Task::new("broadcast-out".into(), move || {
        server.run(&destinations)
    }))
}

struct BroadcastServer {
    context: Arc<SourceContext>,
    outbox: Outbox,
    interface: u32,
    key_id: Option<u32>,
    /// Seconds between broadcasts.
    interval: f64,
}

impl BroadcastServer {
    fn run(&mut self, destinations: &[SocketAddr]) -> ! {
        let mut warnings: Vec<_> = destinations.iter().map(|_| WarnOnce::default()).collect();
        loop {
            for (destination, warning) in destinations.iter().zip(&mut warnings) {
                warning.ok_or_warn("cannot broadcast", self.send(*destination));
            }
            let pause = if self.context.reading().is_synchronised() {
                self.interval
            } else {
                UNSYNCHRONISED_PAUSE
            };
            std::thread::sleep(Duration::from_secs_f64(pause));
        }
    }

    /// Sends one broadcast, unless the clock is unsynchronised.
    fn send(&mut self, destination: SocketAddr) -> Result<()> {
        let mut credentials = match self.key_id {
            Some(id) => self
                .context
                .key(id)
                .with_context(|| format!("key {id} is not in the key file"))?,
            None => Credentials::None,
        };
        let reading = self.context.reading();
        let Some(packet) = announcement(&reading, self.interval, &mut credentials) else {
            return Ok(());
        };
        let route = Route {
            interface: self.interface,
            ..Route::to(destination)
        };
        self.outbox.send(&packet, &route)
    }
}
