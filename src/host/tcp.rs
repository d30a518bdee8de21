//! TCP service with caps on connections and time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

pub fn listen(address: SocketAddr) -> std::io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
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
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

/// At the cap the oldest connection makes way, so idle ones cannot lock a real one out.
pub async fn accept<Work>(
    listener: TcpListener,
    cap: usize,
    deadline: Duration,
    serve: impl Fn(TcpStream, SocketAddr) -> Work,
) where
    Work: Future<Output: Send> + Send + 'static,
{
    let mut open: VecDeque<JoinHandle<_>> = VecDeque::new();
    loop {
        let accepted = listener.accept().await;
        open.retain(|connection| !connection.is_finished());
        // A failure to accept usually means that descriptors have run out.
        if open.len() >= cap || accepted.is_err() {
            match open.pop_front() {
                Some(oldest) => {
                    oldest.abort();
                    let _ = oldest.await;
                }
                None => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
        if let Ok((stream, peer)) = accepted {
            open.push_back(tokio::spawn(tokio::time::timeout(deadline, serve(stream, peer))));
        }
    }
}
