//! The server of the NTS key exchange (NTS-KE, RFC 8915 section 4). It has one thread of low
//! priority, so that TLS handshakes take no time from NTP replies.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::config;
use crate::host::tcp::{self, Limits, Spared};
use crate::host::threads;
use crate::host::threads::Watchdog;
use crate::protocol::frame::address_bits;
use crate::protocol::kernel::RULE_DENY;
use crate::protocol::nts::cookie::{CookieJar, Nonces};
use crate::protocol::nts::grant::Grant;
use crate::protocol::nts::request::Decision;
use crate::protocol::nts::{self, SessionKeys, records};
use crate::responder::Policy;
use crate::shared::SharedPolicy;
use crate::shared::nts::{KeyExchangeCounts, SharedCertificate};
use crate::shared::served_clock::ServedClock;
use crate::sys;

const THREAD_NAME: &str = "key-exchange";
/// How often the thread tells the watchdog that its event loop still runs.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(200);
/// The most that a client may send, TLS included. It leaves room for a request that is sent with
/// one byte in each TLS record.
const MAX_CONNECTION_BYTES: u64 = 64 * 1024;
/// The length of request that RFC 8915 section 4 requires a server to accept. Few are longer.
const USUAL_REQUEST_LEN: usize = 1024;

/// What the key exchange's thread is handed.
pub struct KeyExchangeContext {
    pub clock: ServedClock,
    pub policy: SharedPolicy,
    pub certificate: SharedCertificate,
    pub counts: Arc<KeyExchangeCounts>,
    pub watchdog: Arc<Watchdog>,
}

pub struct KeyExchangeListener {
    pub socket: TcpListener,
    /// The NTP port that this listener's clients are told to use.
    pub ntp_port: u16,
}

pub fn spawn(
    context: KeyExchangeContext,
    listeners: Vec<KeyExchangeListener>,
    settings: &config::Nts,
) -> Result<()> {
    let context = Arc::new(context);
    let heartbeat = context.watchdog.watch(THREAD_NAME);
    let max_connections = settings.max_connections;
    let deadline = Duration::from_secs_f64(settings.deadline.0);
    let event_loop = async move {
        for KeyExchangeListener { socket, ntp_port } in listeners {
            let context = context.clone();
            let listener = socket.try_into()?;
            let pools = Spared::default();
            let limits = Limits {
                max_connections,
                deadline,
                spared: pools.clone(),
            };
            let serve = move |stream, peer| {
                serve_connection(context.clone(), pools.clone(), stream, peer, ntp_port)
            };
            tokio::spawn(tcp::accept(listener, limits, serve));
        }
        loop {
            heartbeat.beat();
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        }
    };
    threads::spawn(THREAD_NAME, &[], move || {
        sys::lower_priority();
        tcp::runtime()?.block_on(event_loop)
    })?;
    Ok(())
}

/// Answers one connection's request. A failure is never logged, since anyone can cause one: it
/// shows only as a connection that is counted without a grant.
async fn serve_connection(
    context: Arc<KeyExchangeContext>,
    pools: Spared,
    stream: TcpStream,
    peer: SocketAddr,
    ntp_port: u16,
) -> Option<()> {
    context.counts.connections.fetch_add(1, Relaxed);
    let policy = context.policy.load_full();
    if policy.access.rule_for(address_bits(peer.ip())) & RULE_DENY != 0 {
        return None;
    }
    // Wait for the first bytes, so that an idle connection costs no TLS buffers.
    stream.readable().await.ok()?;
    let (reader, writer) = stream.into_split();
    let capped_stream = tokio::io::join(reader.take(MAX_CONNECTION_BYTES), writer);
    let acceptor = TlsAcceptor::from(context.certificate.load_full()?.tls.clone());
    let mut stream = acceptor.accept(capped_stream).await.ok()?;
    let (_, tls) = stream.get_ref();
    if tls.alpn_protocol() != Some(nts::ALPN) {
        return None;
    }

    let request = read_request(&mut stream).await?;
    let decision = Decision::on(&request, &policy.pool_tokens);
    if decision.is_for_pool() {
        // All of a pool's clients come through its few addresses.
        pools.add(peer.ip());
    }
    let response = match decision {
        Decision::Refuse(response) | Decision::Describe(response) => response,
        Decision::GrantKeys(keys) => make_grant(&context, &policy, &keys, ntp_port)?.encode(),
        Decision::Grant {
            aead,
            confirms_export,
        } => {
            let (_, tls) = stream.get_ref();
            let keys = SessionKeys::export(tls, aead)?;
            let mut grant = make_grant(&context, &policy, &keys, ntp_port)?;
            grant.confirms_export = confirms_export;
            grant.encode()
        }
    };
    stream.write_all(&response).await.ok()?;
    // Shutting down sends the TLS close_notify with which RFC 8915 section 4 ends an exchange.
    stream.shutdown().await.ok()
}

/// Reads until the request is whole or too long, or the client has finished sending.
async fn read_request(stream: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    let mut request = Vec::with_capacity(USUAL_REQUEST_LEN);
    while records::parse(&request).is_none() && request.len() < records::MAX_MESSAGE_LEN {
        let length = stream.read_buf(&mut request).await.ok()?;
        if length == 0 {
            break;
        }
    }
    Some(request)
}

/// A full set of cookies that hold `keys`, and where to use them.
fn make_grant(
    context: &KeyExchangeContext,
    policy: &Policy,
    keys: &SessionKeys,
    ntp_port: u16,
) -> Option<Grant> {
    let now = context.clock.reading().time;
    let mut jar = CookieJar::new(policy.cookie_secret?, Nonces::new(sys::random().ok()?));
    let mut cookies = Vec::new();
    for _ in 0..nts::MAX_COOKIES {
        cookies.push(jar.seal(keys, now)?);
    }
    context.counts.grants.fetch_add(1, Relaxed);
    Some(Grant {
        aead: keys.aead(),
        confirms_export: false,
        cookies,
        host: policy.nts_server.clone(),
        port: Some(policy.nts_ntp_port.unwrap_or(ntp_port)),
    })
}
