//! TCP service for NTS-KE and the monitor, with limits on the number and length of connections.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::protocol::frame::{address_bits, client_of};
use crate::sys::udp;

/// The listen backlog, which is long so that a burst of connections does not overflow it.
const BACKLOG: i32 = 4096;
/// The pause after a failure to accept, when there is no connection to close instead.
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// How many spared clients are remembered.
const MAX_SPARED: usize = 64;

/// Opens a non-blocking listener. An IPv6 one leaves the same port free for IPv4.
pub fn listen(address: SocketAddr) -> std::io::Result<std::net::TcpListener> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    udp::allow_absent_address(&socket, address)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// A tokio runtime that runs on the calling thread alone.
pub fn runtime() -> Result<Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?)
}

struct Connection<T> {
    /// The peer's IPv4 address or IPv6 /64.
    client: u64,
    task: JoinHandle<T>,
}

/// The clients whose connections are the last to be closed.
#[derive(Clone, Default)]
pub struct Spared(Arc<Mutex<VecDeque<u64>>>);

impl Spared {
    pub fn add(&self, address: IpAddr) {
        let client = client_of(address_bits(address));
        if let Ok(mut clients) = self.0.lock() {
            clients.retain(|&known| known != client);
            clients.push_front(client);
            clients.truncate(MAX_SPARED);
        }
    }

    fn contains(&self, client: u64) -> bool {
        self.0.lock().is_ok_and(|clients| clients.contains(&client))
    }
}

pub struct Limits {
    pub max_connections: usize,
    /// The longest that a connection lasts.
    pub deadline: Duration,
    pub spared: Spared,
}

/// Accepts connections for ever, and passes each to `serve`.
///
/// At `max_connections`, the oldest connection of the client that has the most is closed. So
/// neither idle connections nor one busy client can lock another client out.
pub async fn accept<Work>(
    listener: TcpListener,
    limits: Limits,
    serve: impl Fn(TcpStream, SocketAddr) -> Work,
) where
    Work: Future<Output: Send> + Send + 'static,
{
    // The open connections, oldest first.
    let mut open: Vec<Connection<_>> = Vec::new();
    loop {
        let accepted = listener.accept().await;
        open.retain(|connection| !connection.task.is_finished());
        // A failure to accept usually means that descriptors have run out.
        if open.len() >= limits.max_connections || accepted.is_err() {
            let clients = open.iter().map(|connection| connection.client);
            match index_to_evict(clients, &limits.spared) {
                Some(index) => {
                    let task = open.remove(index).task;
                    task.abort();
                    // The descriptor is free only once the task has ended.
                    let _ = task.await;
                }
                None => tokio::time::sleep(RETRY_DELAY).await,
            }
        }
        if let Ok((stream, peer)) = accepted {
            open.push(Connection {
                client: client_of(address_bits(peer.ip())),
                task: tokio::spawn(tokio::time::timeout(limits.deadline, serve(stream, peer))),
            });
        }
    }
}

/// One client's part of the open connections.
struct Share {
    connections: usize,
    oldest_index: usize,
}

/// Given each connection's client, oldest first, finds the oldest connection of the client that has
/// the most. Between clients with equally many, the older connection goes.
fn index_to_evict(clients: impl Iterator<Item = u64>, spared: &Spared) -> Option<usize> {
    let mut shares = HashMap::new();
    for (index, client) in clients.enumerate() {
        let share = shares.entry(client).or_insert(Share {
            connections: 0,
            oldest_index: index,
        });
        share.connections += 1;
    }
    shares
        .into_iter()
        .max_by_key(|(client, share)| {
            let is_spared = spared.contains(*client);
            (!is_spared, share.connections, Reverse(share.oldest_index))
        })
        .map(|(_, share)| share.oldest_index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_connection_outlasts_a_crowd_from_one_client() {
        let spared = Spared::default();
        let evicted = |clients: &[&str]| {
            index_to_evict(
                clients
                    .iter()
                    .map(|client| client_of(address_bits(client.parse().unwrap()))),
                &spared,
            )
        };
        assert_eq!(
            evicted(&["192.0.2.1", "2001:db8::1", "192.0.2.2", "2001:db8::2"]),
            Some(1)
        );
        assert_eq!(evicted(&["192.0.2.1", "192.0.2.2"]), Some(0));
        spared.add("192.0.2.1".parse().unwrap());
        assert_eq!(evicted(&["192.0.2.1", "192.0.2.1", "192.0.2.2"]), Some(2));
    }
}
