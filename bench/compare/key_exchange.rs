//! What an NTS key exchange costs the server, for each group that a client may choose.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::SupportedKxGroup;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::contenders::{CHRONY_NTS, Running, TOCKD_NTS};
use crate::median;
use crate::support::host::SERVER;

const ROUNDS: usize = 5;
const EXCHANGES: u32 = 200;
/// NTPv4, AES-SIV-CMAC-256 and the end.
const REQUEST: &[u8] = b"\x80\x01\0\x02\0\0\x80\x04\0\x02\0\x0f\x80\0\0\0";
/// A response that is this long holds eight cookies.
const GRANT_LENGTH: usize = 8 * 100;

pub fn run() {
    println!("\n| Key exchange | Processor time | A second, on one core | Against chrony's time |");
    println!("|---|--:|--:|--:|");
    let servers = [TOCKD_NTS, CHRONY_NTS].map(|contender| Running::start(contender).unwrap());
    for (name, group) in [
        ("X25519", kx_group::X25519),
        ("P-256", kx_group::SECP256R1),
        ("P-384", kx_group::SECP384R1),
    ] {
        let round = |_| {
            servers
                .each_ref()
                .map(|server| seconds_for_one(server, group))
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let seconds = median(rounds.iter().map(|[ours, _]| *ours).collect());
        let ratio = median(rounds.iter().map(|[ours, chrony]| ours / chrony).collect());
        println!(
            "| {name} | {:.0} us | {:.0} | {ratio:.2} |",
            seconds * 1e6,
            1.0 / seconds
        );
    }
}

fn seconds_for_one(server: &Running, group: &'static dyn SupportedKxGroup) -> f64 {
    let config = client_config(server, group);
    let before = server.busy_seconds();
    server.client.within(|| {
        for _ in 0..EXCHANGES {
            let tls = rustls::ClientConnection::new(config.clone(), SERVER.try_into().unwrap());
            let tcp = TcpStream::connect((SERVER, 4460)).unwrap();
            tcp.set_nodelay(true).unwrap();
            let mut stream = rustls::StreamOwned::new(tls.unwrap(), tcp);
            stream.write_all(REQUEST).unwrap();
            stream.read_exact(&mut [0; GRANT_LENGTH]).unwrap();
        }
    });
    (server.busy_seconds() - before) / f64::from(EXCHANGES)
}

fn client_config(server: &Running, group: &'static dyn SupportedKxGroup) -> Arc<ClientConfig> {
    let certificate = CertificateDer::from_pem_file(server.host.folder().join("nts.crt"));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.unwrap()).unwrap();
    let mut provider = default_provider();
    provider.kx_groups = vec![group];
    let mut config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"ntske/1".into()];
    config.resumption = rustls::client::Resumption::disabled();
    config.into()
}
