//! The client's side of the NTS key exchange (NTS-KE, RFC 8915 section 4).

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, ensure};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::trust::{self, Date, Trust, Verifier};
use crate::config::values::Host;
use crate::host::addresses;
use crate::protocol::ntp;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::grant::Grant;
use crate::protocol::nts::{self, Aead, SessionKeys, records, request};

/// The time allowed for connecting to one address, and for each read or write.
const IO_TIMEOUT: Duration = Duration::from_secs(5);
/// The time allowed for the handshake and the response, however slowly the server drips them.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

type TlsStream = StreamOwned<ClientConnection, TcpStream>;

/// The result of a key exchange.
pub struct Exchanged {
    pub session: Session,
    /// The addresses of the NTP server at which the session is good.
    pub servers: Vec<SocketAddr>,
    /// The Unix times within which the server's time must lie, if its certificate was taken early.
    pub condition: Option<RangeInclusive<i64>>,
}

/// Gives the result of `attempt` for the first address at which that works, or else the first
/// error.
pub fn at_any_address<T>(
    addresses: &[SocketAddr],
    mut attempt: impl FnMut(SocketAddr) -> Result<T>,
) -> Result<T> {
    let mut first_error = None;
    for &address in addresses {
        match attempt(address) {
            Ok(result) => return Ok(result),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.context("the name has no address")?)
}

/// Runs a key exchange with `host` at one of its addresses, offering these algorithms.
pub fn exchange_keys(
    host: &Host,
    key_server: SocketAddr,
    trust: &Arc<Trust>,
    date: Date,
    algorithms: &[Aead],
) -> Result<Exchanged> {
    let verifier = Verifier::new(trust, date);
    let tls = tls_client(host, verifier.clone())?;
    let tcp = TcpStream::connect_timeout(&key_server, IO_TIMEOUT).with_context(|| {
        format!("cannot connect to {key_server} for NTS; check that it offers it")
    })?;
    let (grant, keys) = negotiate(StreamOwned::new(tls, tcp), algorithms)
        .map_err(with_certificate_advice)
        .with_context(|| format!("the key exchange with {key_server} failed"))?;
    if grant.has_doubtful_keys() && algorithms.contains(&Aead::AesSivCmac256) {
        return exchange_keys(host, key_server, trust, date, &[Aead::AesSivCmac256]);
    }

    // The response can name another host and port for NTP (RFC 8915 sections 4.1.7 and 4.1.8).
    let mut servers = match grant.host {
        Some(name) => addresses::resolve(&Host { name, port: None }, ntp::PORT)?,
        None => vec![key_server],
    };
    for server in &mut servers {
        server.set_port(grant.port.unwrap_or(ntp::PORT));
    }
    Ok(Exchanged {
        session: Session {
            keys,
            cookies: grant.cookies.into(),
        },
        servers,
        condition: verifier.condition.get().cloned(),
    })
}

fn with_certificate_advice(error: Error) -> Error {
    let cause = error
        .downcast_ref::<io::Error>()
        .and_then(io::Error::get_ref);
    match cause.and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(fault)) => anyhow!(trust::explain(fault)),
        _ => error,
    }
}

/// RFC 8915 section 3 rules out any TLS version before 1.3.
fn tls_client(host: &Host, verifier: Arc<Verifier>) -> Result<ClientConnection> {
    let mut config = ClientConfig::builder_with_provider(nts::tls_provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth();
    config.alpn_protocols = vec![nts::ALPN.into()];
    let name = ServerName::try_from(host.name.clone())?;
    Ok(ClientConnection::new(Arc::new(config), name)?)
}

/// Sends our request, and reads the server's response.
fn negotiate(mut stream: TlsStream, algorithms: &[Aead]) -> Result<(Grant, SessionKeys)> {
    stream.sock.set_read_timeout(Some(IO_TIMEOUT))?;
    stream.sock.set_write_timeout(Some(IO_TIMEOUT))?;
    // The request follows the handshake's last message, and must not wait for its acknowledgement.
    stream.sock.set_nodelay(true)?;
    let started = Instant::now();
    // The first write runs the TLS handshake.
    stream.write_all(&request::offering(algorithms))?;
    ensure!(
        stream.conn.alpn_protocol() == Some(nts::ALPN),
        "the server speaks TLS but not NTS"
    );
    let mut response = Vec::new();
    let mut chunk = [0; 2048];
    loop {
        if let Some(records) = records::parse(&response) {
            let grant = Grant::from_response(&records, algorithms)?;
            let keys = SessionKeys::export(&stream.conn, grant.aead).context("TLS gave no keys")?;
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
