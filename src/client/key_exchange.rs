//! The client's side of the NTS key exchange.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::config::values::Host;
use crate::host::{addresses, files};
use crate::protocol::ntp;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::records::{self, Grant};
use crate::protocol::nts::{self, SessionKeys};
use crate::sys::opener::Opener;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Certificates are judged by the time that the caller trusts, which need not be the host's.
#[derive(Debug)]
struct FixedTime(i64);

impl rustls::time_provider::TimeProvider for FixedTime {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(
            self.0.try_into().ok()?,
        )))
    }
}

/// The authorities in `file`, or else the system's.
pub fn trusted_roots(opener: &Opener, file: Option<&Path>) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match file {
        Some(path) => files::certificates(opener, path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    ensure!(
        !roots.is_empty(),
        "no certificate authority is trusted; install ca-certificates, or name a file of them"
    );
    Ok(Arc::new(roots))
}

/// Gives keys and cookies, and the address at which to use them.
pub fn exchange_keys(
    host: &Host,
    roots: &Arc<RootCertStore>,
    unix_now: i64,
) -> Result<(Session, SocketAddr)> {
    let mut config =
        ClientConfig::builder_with_details(nts::tls_provider(), Arc::new(FixedTime(unix_now)))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
    config.alpn_protocols = vec![nts::ALPN.into()];
    let tls = ClientConnection::new(Arc::new(config), ServerName::try_from(host.name.clone())?)?;
    let servers = addresses::resolve(host, nts::KEY_EXCHANGE_PORT)?;
    let stream = servers
        .iter()
        .find_map(|server| TcpStream::connect_timeout(server, TIMEOUT).ok());
    let stream = stream.with_context(|| {
        format!(
            "cannot connect to {} for NTS; check that it offers it",
            servers[0]
        )
    })?;
    let mut server = stream.peer_addr()?;
    let (grant, keys) =
        converse(tls, stream).with_context(|| format!("the key exchange with {server} failed"))?;
    if let Some(name) = grant.host {
        server = addresses::resolve(&Host { name, port: None }, ntp::PORT)?[0];
    }
    server.set_port(grant.port.unwrap_or(ntp::PORT));
    Ok((
        Session {
            keys,
            cookies: grant.cookies.into(),
        },
        server,
    ))
}

fn converse(tls: ClientConnection, stream: TcpStream) -> Result<(Grant, SessionKeys)> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let (started, mut stream) = (Instant::now(), rustls::StreamOwned::new(tls, stream));
    stream.write_all(&records::request())?;
    ensure!(
        stream.conn.alpn_protocol() == Some(nts::ALPN),
        "the server speaks TLS but not NTS"
    );
    let (mut response, mut chunk) = (Vec::new(), [0; 2048]);
    loop {
        if let Some(records) = records::parse(&response) {
            return Ok((
                Grant::from_response(&records)?,
                SessionKeys::export(&stream.conn)?,
            ));
        }
        let length = stream.read(&mut chunk)?;
        ensure!(
            length > 0 && response.len() < records::MAX_MESSAGE && started.elapsed() < 2 * TIMEOUT,
            "the response has no end"
        );
        response.extend(&chunk[..length]);
    }
}
