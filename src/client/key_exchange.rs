//! The client's side of the NTS key exchange (NTS-KE, RFC 8915 section 4).

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::config::values::Host;
use crate::host::{addresses, files};
use crate::protocol::ntp;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::records::{self, Grant};
use crate::protocol::nts::{self, SessionKeys};
use crate::sys::opener::Opener;

/// The time allowed for connecting to one address, and for each read or write.
const IO_TIMEOUT: Duration = Duration::from_secs(5);
/// The time allowed for the handshake and the response, however slowly the server drips them.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

type TlsStream = StreamOwned<ClientConnection, TcpStream>;

/// The Unix time at which certificates must be valid. The caller supplies it, since the host's
/// clock may be far out before NTP has worked (RFC 8915 section 8.5).
#[derive(Debug)]
struct FixedTime(i64);

impl rustls::time_provider::TimeProvider for FixedTime {
    fn current_time(&self) -> Option<UnixTime> {
        let seconds = u64::try_from(self.0).ok()?;
        Some(UnixTime::since_unix_epoch(Duration::from_secs(seconds)))
    }
}

/// The certificate authorities in the PEM file `file`, or without one the system's.
pub fn trusted_roots(opener: &Opener, file: Option<&Path>) -> Result<Arc<RootCertStore>> {
    let certificates = match file {
        Some(path) => files::certificates(opener, path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(
        !roots.is_empty(),
        "no certificate authority is trusted; install ca-certificates, or name a file of them"
    );
    Ok(Arc::new(roots))
}

/// Runs a key exchange with `host`, whose certificate must be valid at `unix_now`. Returns the keys
/// and cookies, and the address of the NTP server at which to use them.
pub fn exchange_keys(
    host: &Host,
    roots: &Arc<RootCertStore>,
    unix_now: i64,
) -> Result<(Session, SocketAddr)> {
    let tls = tls_client(host, roots, unix_now)?;
    let tcp = connect(host)?;
    let key_server = tcp.peer_addr()?;
    let (grant, keys) = negotiate(StreamOwned::new(tls, tcp))
        .with_context(|| format!("the key exchange with {key_server} failed"))?;

    // The response can name another host and port for NTP (RFC 8915 sections 4.1.7 and 4.1.8).
    let mut ntp_server = match grant.host {
        Some(name) => addresses::resolve(&Host { name, port: None }, ntp::PORT)?[0],
        None => key_server,
    };
    ntp_server.set_port(grant.port.unwrap_or(ntp::PORT));
    let session = Session {
        keys,
        cookies: grant.cookies.into(),
    };
    Ok((session, ntp_server))
}

/// RFC 8915 section 3 rules out any TLS version before 1.3.
fn tls_client(host: &Host, roots: &Arc<RootCertStore>, unix_now: i64) -> Result<ClientConnection> {
    let time = Arc::new(FixedTime(unix_now));
    let mut config = ClientConfig::builder_with_details(nts::tls_provider(), time)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots.clone())
        .with_no_client_auth();
    config.alpn_protocols = vec![nts::ALPN.into()];
    let name = ServerName::try_from(host.name.clone())?;
    Ok(ClientConnection::new(Arc::new(config), name)?)
}

/// Connects to the first of the host's addresses that accepts. If none does, the error is that of
/// the first.
fn connect(host: &Host) -> Result<TcpStream> {
    let servers = addresses::resolve(host, nts::KEY_EXCHANGE_PORT)?;
    let (first, others) = servers.split_first().context("the name has no address")?;
    let first_error = match TcpStream::connect_timeout(first, IO_TIMEOUT) {
        Ok(stream) => return Ok(stream),
        Err(error) => error,
    };
    for server in others {
        if let Ok(stream) = TcpStream::connect_timeout(server, IO_TIMEOUT) {
            return Ok(stream);
        }
    }
    Err(first_error).context(format!(
        "cannot connect to {first} for NTS; check that it offers it"
    ))
}

/// Sends our request, and reads the server's response.
fn negotiate(mut stream: TlsStream) -> Result<(Grant, SessionKeys)> {
    stream.sock.set_read_timeout(Some(IO_TIMEOUT))?;
    stream.sock.set_write_timeout(Some(IO_TIMEOUT))?;
    let started = Instant::now();
    // The first write runs the TLS handshake.
    stream.write_all(&records::request())?;
    ensure!(
        stream.conn.alpn_protocol() == Some(nts::ALPN),
        "the server speaks TLS but not NTS"
    );
    let mut response = Vec::new();
    let mut chunk = [0; 2048];
    loop {
        if let Some(records) = records::parse(&response) {
            let grant = Grant::from_response(&records)?;
            let keys = SessionKeys::export(&stream.conn)?;
            return Ok((grant, keys));
        }
        let length = stream.read(&mut chunk)?;
        ensure!(
            length > 0
                && response.len() < records::MAX_MESSAGE_LEN
                && started.elapsed() < EXCHANGE_TIMEOUT,
            "the response has no end"
        );
        response.extend(&chunk[..length]);
    }
}
