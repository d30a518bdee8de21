//! The NTS key exchange server.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use zerocopy::IntoBytes;

use crate::config;
use crate::host::{tcp, threads};
use crate::live::Live;
use crate::protocol::frame::address_bits;
use crate::protocol::kernel::RULE_DENY;
use crate::protocol::nts::cookie::{CookieJar, Nonces};
use crate::protocol::nts::records::{self, Grant};
use crate::protocol::nts::{self, SessionKeys};
use crate::sys;

/// The most that a connection may send, TLS included: room for a request sent a byte at a time.
const MAX_CONNECTION_BYTES: u64 = 64 * 1024;

/// Each listener comes with the NTP port that its clients are sent to.
pub fn spawn(
    live: &Arc<Live>,
    listeners: Vec<(TcpListener, u16)>,
    settings: &config::Nts,
) -> Result<()> {
    let (live, heartbeat) = (live.clone(), live.watchdog.watch("key-exchange"));
    let (cap, deadline) = (
        settings.max_connections,
        Duration::from_secs_f64(settings.deadline.0),
    );
    let run = async move {
        for (listener, port) in listeners {
            let live = live.clone();
            let serve = move |stream, peer| converse(live.clone(), stream, peer, port);
            tokio::spawn(tcp::accept(listener.try_into()?, cap, deadline, serve));
        }
        loop {
            heartbeat.beat();
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    let thread = move || {
        sys::lower_priority();
        tcp::runtime()?.block_on(run)
    };
    threads::spawn("key-exchange", &[], thread).map(drop)
}

/// Failures are counted and never logged, since anyone can cause them.
async fn converse(live: Arc<Live>, stream: TcpStream, peer: SocketAddr, port: u16) -> Option<()> {
    live.key_exchanges[0].fetch_add(1, Relaxed);
    let policy = live.policy.load_full();
    (policy.access.rule_for(address_bits(peer.ip())) & RULE_DENY == 0).then_some(())?;
    // An idle connection gets no TLS buffers.
    stream.readable().await.ok()?;
    let (reader, writer) = stream.into_split();
    let acceptor = tokio_rustls::TlsAcceptor::from(live.certificate.load_full()?.tls.clone());
    let mut stream = acceptor
        .accept(tokio::io::join(reader.take(MAX_CONNECTION_BYTES), writer))
        .await
        .ok()?;
    (stream.get_ref().1.alpn_protocol() == Some(nts::ALPN)).then_some(())?;

    let mut request = Vec::with_capacity(1024);
    while records::parse(&request).is_none()
        && request.len() < records::MAX_MESSAGE
        && stream.read_buf(&mut request).await.ok()? > 0
    {}
    let response = match records::parse(&request).map_or(Some(records::bad_request()), |records| {
        records::refusal(&records)
    }) {
        Some(refusal) => refusal,
        None => {
            let (keys, now) = (
                SessionKeys::export(stream.get_ref().1).ok()?,
                live.reading().time,
            );
            let mut jar = CookieJar::new(policy.cookie_secret?, Nonces(sys::random().ok()?));
            let cookies = (0..nts::MAX_COOKIES)
                .map(|_| Some(jar.seal(&keys, now)?.as_bytes().to_vec()))
                .collect::<Option<_>>()?;
            live.key_exchanges[1].fetch_add(1, Relaxed);
            Grant {
                cookies,
                host: None,
                port: Some(port),
            }
            .encode()
        }
    };
    stream.write_all(&response).await.ok()?;
    stream.shutdown().await.ok()
}
