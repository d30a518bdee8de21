//! TCP service with caps on connections and time.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::protocol::frame::{address_bits, client_of};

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
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

/// Runs on the calling thread alone.
pub fn runtime() -> Result<Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?)
}

/// At the cap, the oldest connection of the client that has most makes way. So neither idle
/// connections nor one busy client can lock another out.
pub async fn accept<Work>(
    listener: TcpListener,
    cap: usize,
    deadline: Duration,
    serve: impl Fn(TcpStream, SocketAddr) -> Work,
) where
    Work: Future<Output: Send> + Send + 'static,
{
    let mut open: Vec<(u64, JoinHandle<_>)> = Vec::new();
    loop {
        let accepted = listener.accept().await;
        open.retain(|(_, connection)| !connection.is_finished());
        // A failure to accept usually means that descriptors have run out.
        if open.len() >= cap || accepted.is_err() {
            match greediest(open.iter().map(|(client, _)| *client))
                .map(|index| open.remove(index).1)
            {
                Some(oldest) => {
                    oldest.abort();
                    let _ = oldest.await;
                }
                None => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
        if let Ok((stream, peer)) = accepted {
            open.push((
                client_of(address_bits(peer.ip())),
                tokio::spawn(tokio::time::timeout(deadline, serve(stream, peer))),
            ));
        }
    }
}

/// The first place of the client that has the most.
fn greediest(clients: impl Iterator<Item = u64>) -> Option<usize> {
    let mut places = HashMap::new();
    clients.enumerate().for_each(|(index, client)| {
        places
            .entry(client)
            .or_insert((0, std::cmp::Reverse(index)))
            .0 += 1
    });
    places.into_values().max().map(|(_, first)| first.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_connection_outlasts_a_crowd_from_one_client() {
        let evicted = |clients: &[&str]| {
            greediest(
                clients
                    .iter()
                    .map(|client| client_of(address_bits(client.parse().unwrap()))),
            )
        };
        assert_eq!(
            evicted(&["192.0.2.1", "2001:db8::1", "192.0.2.2", "2001:db8::2"]),
            Some(1)
        );
        assert_eq!(evicted(&["192.0.2.1", "192.0.2.2"]), Some(0));
    }
}
