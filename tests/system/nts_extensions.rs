//! AES-128-GCM-SIV, pools, and sending clients elsewhere.

use crate::clients::{PATHS, query};
use crate::security::{FAST, key_exchange, nts_server};
use crate::support::host::{Host, SERVER};
use crate::support::server::Server;
use crate::support::{peers, wait_until};

#[test]
fn debian_13s_chrony_gets_time_with_gcm_siv_and_no_nak() {
    on_test_hosts!();
    for (path, flags) in &PATHS[..2] {
        let (host, client) = Host::pair(1);
        let (server, cert) = nts_server(&host, flags);
        let folder = client.folder().display();
        client.run("mkdir -m 700 run").success();
        let file = client.write(
            "chrony.conf",
            format!(
                "server {SERVER} nts {FAST}\nntstrustedcerts {cert}\nport 0\ncmdport 0\n\
                 pidfile {folder}/pid\nbindcmdaddress {folder}/run/sock"
            ),
        );
        let command = client.command(&format!("chronyd-13 -d -x -u root -f {file}"));
        let chrony = crate::support::process::Process::start(command);
        chrony.await_log("Selected source", 20);
        let report = client.run(&format!("chronyc-13 -c -h {folder}/run/sock authdata"));
        let report = report.success();
        let columns: Vec<_> = report.trim().split(',').collect();
        // The mode, the count of key exchanges, the algorithm and the key's bits; then the NAKs.
        assert_eq!(columns[1..5], ["NTS", "1", "30", "128"], "{report}");
        assert_eq!((columns[7], columns[9]), ("0", "68"), "{report}");
        assert_eq!(server.number("/traffic/outcomes/nts_kiss"), 0.0);
        assert!(server.replies_on_path(path) >= 3.0);
    }
}

#[test]
fn debian_13s_chrony_is_followed_with_gcm_siv() {
    on_test_hosts!();
    let (upstream, host) = Host::pair(1);
    let [cert, key] = upstream.certificate(30);
    let directives = format!("local stratum 3\nallow\nntsservercert {cert}\nntsserverkey {key}");
    let _chrony = peers::newer_chronyd(&upstream, &directives);
    let flags = format!("--source ntp:{SERVER},nts,minpoll=0,maxpoll=0 --set nts.trust={cert}");
    let _server = Server::start(&host, &flags).synchronised(30);
    for (flag, aead) in [("", 30), ("--aead 15", 15)] {
        let answer = query(&host, &format!("{SERVER} --nts --trust {cert} {flag}")).unwrap();
        assert_eq!(answer["aead"], aead);
    }
}

#[test]
fn a_pool_is_answered_only_while_its_token_is_listed_and_clients_are_sent_on() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    host.write("tokens", "ab\n");
    let flags = "--set nts.pool_tokens=tokens --set nts.server=time.test --set nts.ntp_port=2123";
    let (server, cert) = nts_server(&host, flags);
    let keys = "07".repeat(64);
    let request = format!("000e00026162800c0040{keys}80010002000080040002000f80000000");
    let request = hex::decode(request).unwrap();
    let ask = || hex::encode(key_exchange(&client, &cert, &request, request.len()));
    let server_and_port = format!("80060009{}80070002084b", hex::encode("time.test"));
    assert!(ask().starts_with(&format!(
        "80010002000080040002000f{server_and_port}00050064"
    )));

    host.write("tokens", "another\n");
    server.process.signal(nix::sys::signal::Signal::SIGHUP);
    wait_until("it is refused", 5, || ask() == "80020002000180000000");
    assert!(!server.process.log().contains("another"));
}
