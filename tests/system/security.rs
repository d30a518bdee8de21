//! NTS, symmetric keys and interleaving, with real clients, on sockets and on AF_XDP.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::clients::{PATHS, chrony_offset, query};
use crate::support::host::{Host, SERVER};
use crate::support::process::{Run, program};
use crate::support::server::{Server, number_at, simulator};
use crate::support::{peers, wait_until};

pub const CHRONY_KEYS: &str = "1 MD5 ASCII:tulip\n\
    2 SHA1 HEX:00112233445566778899aabbccddeeff00112233\n\
    3 SHA256 a-long-phrase-of-plain-text\n4 AES128 HEX:000102030405060708090a0b0c0d0e0f\n\
    5 AES256 HEX:000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n";
const NTS_KE_PORT: u16 = 4460;
pub const FAST: &str = "iburst minpoll -2 maxpoll -2";

/// Starts a synchronised NTS server. Returns it, and the path of its certificate.
pub fn nts_server<'a>(host: &'a Host, flags: &str) -> (Server<'a>, String) {
    let [cert, key] = host.certificate(30);
    let flags = format!("--source local --set nts.cert={cert} --set nts.key={key} {flags}");
    (Server::start(host, &flags).synchronised(5), cert)
}

#[test]
fn chrony_gets_time_with_nts_and_with_each_key_and_none_with_a_wrong_one() {
    on_test_hosts!();
    for (path, flags) in &PATHS[..2] {
        let (host, client) = Host::pair(1);
        let keys = host.write("keys", CHRONY_KEYS);
        let (server, cert) = nts_server(
            &host,
            &format!("--set keys.file={keys} --set keys.format=chrony {flags}"),
        );
        for option in [
            "nts",
            "key 1",
            "key 2",
            "key 3",
            "key 3 version 4",
            "key 4",
            "key 5",
        ] {
            let offset = chrony_offset(
                &client,
                "chrony",
                15,
                &format!("server {SERVER} {FAST} {option}\nkeyfile {keys}\nntstrustedcerts {cert}"),
            );
            assert!(
                offset.is_some_and(|offset| offset.abs() < 0.005),
                "{option} on {path}"
            );
        }
        assert_eq!(
            query(&client, &format!("{SERVER} --nts --trust {cert}")).unwrap()["authentication"],
            "nts"
        );
        assert!(
            query(
                &client,
                &format!("{SERVER} --key 4 --key-file {keys} --key-format chrony")
            )
            .is_some()
        );
        let replies = server.number("/traffic/replies");
        assert!(replies > 0.0);
        assert_eq!(
            replies,
            server.number("/traffic/features/nts") + server.number("/traffic/features/key")
        );
        for (each_path, _) in PATHS {
            let expected = if each_path == *path { replies } else { 0.0 };
            assert_eq!(server.replies_on_path(each_path), expected, "{each_path}");
        }

        let wrong = client.write("keys", "1 MD5 ASCII:daisy\n");
        assert_eq!(
            chrony_offset(
                &client,
                "chrony",
                2,
                &format!("server {SERVER} {FAST} key 1\nkeyfile {wrong}")
            ),
            None
        );
        assert_eq!(server.number("/traffic/replies"), replies);
        assert!(server.number("/traffic/outcomes/unauthentic") > 0.0);
        assert!(!server.process.log().contains("tulip"));
        assert!(!server.page("/status.json").contains("tulip"));
    }
}

#[test]
fn ntpsec_gets_time_with_a_key_from_its_own_file() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let keys = host.write(
        "keys",
        "7 AES 000102030405060708090a0b0c0d0e0f # made by hand\n",
    );
    let server = Server::start(
        &host,
        &format!(
            "--source local --interface eth0 --set keys.file={keys} --set keys.format=ntpd \
             --set keys.trusted=[7,9]"
        ),
    )
    .synchronised(5);
    // An old ntp.conf often trusts keys that are gone.
    server.process.await_log("keys.trusted names [9]", 5);
    let _ntpd = peers::ntpd(
        &client,
        "",
        &format!("keys {keys}\ntrustedkey 7\nserver {SERVER} key 7 iburst\nrestrict 127.0.0.1"),
    );
    wait_until("ntpd selects it", 30, || {
        let billboard = client.run("/usr/bin/python3 ntpq -n -p 127.0.0.1").out;
        billboard.contains(&format!("*{SERVER}"))
    });
    let status = server.status();
    let replies = number_at(&status, "/traffic/replies");
    assert!(replies > 0.0);
    assert_eq!(number_at(&status, "/traffic/features/key"), replies);
}

#[test]
#[ignore = "needs `make peers-extra`, which builds ntpd-rs"]
fn ntpd_rs_gets_time_with_nts() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let [cert, key] = host.certificate(30);
    let (_receiver, source) = simulator(&host, "--pps pps.sock --offset 7230");
    let server = Server::start(
        &host,
        &format!("--source {source} --interface eth0 --set nts.cert={cert} --set nts.key={key}"),
    )
    .synchronised(15);
    let source =
        format!("[[source]]\nmode = 'nts'\naddress = '{SERVER}'\ncertificate-authority = '{cert}'");
    client.write(
        "ntp.toml",
        format!("[synchronization]\nminimum-agreeing-sources = 1\n{source}"),
    );
    // The ntpd-rs daemon will not run without the right to set the clock. `force-sync` measures
    // first, and then asks for consent on a terminal, which `script` provides.
    let measure = format!("{} force-sync -c ntp.toml", program("ntp-ctl").display());
    let said = Run::of(
        client
            .command("timeout 30 script -qec")
            .args([&measure, "/dev/null"]),
    )
    .out;
    assert!(
        said.contains("behind by 2 hour(s)") && said.contains("Time not updated"),
        "{said}"
    );
    assert!(server.number("/traffic/features/nts") > 0.0);
    assert_eq!(server.number("/traffic/paths/socket"), 0.0);
}

#[test]
fn cookies_outlive_a_restart_and_stale_ones_get_no_time() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let (server, cert) = nts_server(&host, "--interface eth0");
    let _chrony = peers::chronyd(
        &client,
        "",
        &format!("server {SERVER} nts minpoll -1 maxpoll -1\nntstrustedcerts {cert}\nport 0"),
    );
    let is_served = |server: &Server| server.number("/traffic/features/nts") > 0.0;
    wait_until("chrony is served", 15, || is_served(&server));
    drop(server);

    let flags = format!(
        "--source local --interface eth0 \
         --set nts.cert={cert} --set nts.key=nts.key --set nts.port=4461"
    );
    let server = Server::start(&host, &flags);
    wait_until("its cookies still work", 15, || is_served(&server));
    assert_eq!(server.number("/nts/key_exchanges"), 0.0);
    drop(server);

    std::fs::remove_file(host.folder().join("state/nts-secret")).unwrap();
    let server = Server::start(&host, &flags);
    wait_until("they are refused", 15, || {
        server.number("/traffic/outcomes/nts_kiss") > 0.0
    });
    assert_eq!(server.number("/traffic/outcomes/time"), 0.0);
}

/// Sends an NTS-KE `request` in TLS records of `piece` bytes, and returns the whole response.
pub fn key_exchange(client: &Host, cert: &str, request: &[u8], piece: usize) -> Vec<u8> {
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_file(cert).unwrap())
        .unwrap();
    // The client has no other group, so each exchange also shows that the server has this one.
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519MLKEM768];
    let mut config = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"ntske/1".into()];
    let tls = rustls::ClientConnection::new(Arc::new(config), SERVER.try_into().unwrap()).unwrap();
    let tcp = client
        .within(|| TcpStream::connect((SERVER, NTS_KE_PORT)))
        .unwrap();
    let mut stream = rustls::StreamOwned::new(tls, tcp);
    for bytes in request.chunks(piece) {
        stream.write_all(bytes).unwrap();
        stream.flush().unwrap();
    }
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    response
}

#[test]
fn key_exchanges_that_are_unusual_or_fragmented_are_answered() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let (_server, cert) = nts_server(&host, "");
    let bytes = |text: &str| hex::decode(text.replace(' ', "")).unwrap();
    let ntpv4 = bytes("8001 0002 0000");
    let aes_gcm = bytes("8004 0002 0001");
    let aes_siv = bytes("8004 0002 000f");
    let no_algorithm = bytes("8004 0000");
    let end = bytes("8000 0000");

    // A client that offers no algorithm of ours gets an empty choice, and no cookies.
    let request = [&ntpv4[..], &aes_gcm, &end].concat();
    let response = key_exchange(&client, &cert, &request, request.len());
    assert_eq!(response, [&ntpv4[..], &no_algorithm, &end].concat());

    // A request may come a byte at a time, and an unknown record may fill it to 1024 bytes.
    let choice = [ntpv4, aes_siv].concat();
    let unknown_record = [bytes("4321 03ec"), vec![0; 1004]].concat();
    let cookie_header = bytes("0005 0064");
    let cookie_record_length = cookie_header.len() + 100;
    for filler in [Vec::new(), unknown_record] {
        let response = key_exchange(&client, &cert, &[&choice[..], &filler, &end].concat(), 1);
        let after_choice = response.strip_prefix(&choice[..]).unwrap();
        let cookies = after_choice.strip_suffix(&end[..]).unwrap();
        assert_eq!(cookies.len(), 8 * cookie_record_length);
        for record in cookies.chunks(cookie_record_length) {
            assert!(record.starts_with(&cookie_header));
        }
    }
}

#[test]
fn a_thousand_idle_connections_lock_nobody_out_and_are_closed_at_the_deadline() {
    on_test_hosts!(alone);
    let (host, client) = Host::pair(1);
    let (server, cert) = nts_server(&host, "");
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
    let idle: Vec<_> = client.within(|| {
        (0..1000)
            .map(|_| TcpStream::connect((SERVER, NTS_KE_PORT)).unwrap())
            .collect()
    });
    let began = Instant::now();
    let log = server.process.log();
    assert!(query(&client, &format!("{SERVER} --nts --trust {cert}")).is_some());
    println!("a real client got its time {:?} later", began.elapsed());
    assert!(began.elapsed() < Duration::from_secs(3));
    for mut stream in idle {
        stream
            .set_read_timeout(Some(Duration::from_secs(10)))
            .unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(
        server.process.log().replace("locked to local\n", ""),
        log.replace("locked to local\n", "")
    );
}

#[test]
fn a_renewed_certificate_is_picked_up_unasked() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let (server, cert) = nts_server(&host, "");
    let old_expiry = server.number("/nts/certificate_expires");
    host.certificate(90);
    wait_until("the expiry moves", 15, || {
        server.number("/nts/certificate_expires") > old_expiry + 59.0 * 86_400.0
    });
    assert!(query(&client, &format!("{SERVER} --nts --trust {cert}")).is_some());
    assert!(
        server
            .page("/metrics")
            .contains("\ntockd_nts_certificate_expiry_timestamp_seconds ")
    );
}

#[test]
fn chrony_gets_interleaved_replies_on_every_path() {
    on_test_hosts!();
    for (path, flags) in PATHS {
        let (host, client) = Host::pair(1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        let logging = format!(
            "logdir {}\nlog measurements\nport 0",
            client.folder().display()
        );
        let _chrony = peers::chronyd(
            &client,
            "",
            &format!("server {SERVER} xleave minpoll -2 maxpoll -2\n{logging}"),
        );
        let measurements = || {
            std::fs::read_to_string(client.folder().join("measurements.log")).unwrap_or_default()
        };
        // chrony logs an interleaved exchange with a server as "4I".
        wait_until(path, 20, || measurements().matches(" 4I ").count() >= 4);
        let answer = query(&client, &format!("{SERVER} --interleaved")).unwrap();
        assert_eq!(answer["interleaved"], true);
        assert!(number_at(&answer, "/offset").abs() <= number_at(&answer, "/bound"));
        assert!(server.number("/traffic/features/interleaved") >= 5.0);
    }
}
