//! Two nodes behind a BIRD router with equal-cost routes, from the files in `deploy/anycast`.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::clients::{exchange, query, request, socket};
use crate::support::host::Host;
use crate::support::process::Process;
use crate::support::server::{Server, simulator};
use crate::support::{eventually, peers};

const ANYCAST: &str = "198.51.100.123";
const ROUTER: &str = "router id 203.0.113.1; protocol device {} protocol kernel { merge paths; ipv4 { export all; }; }
    template bgp node { local as 65000; hold time 3; connect delay time 1; ipv4 { import all; export none; }; }
    protocol bgp from node { neighbor 192.0.2.1 as 65001; } protocol bgp from node { neighbor 198.18.0.1 as 65001; }";

fn bird(host: &Host, configuration: &str) -> Process {
    Process::start(host.command(&format!(
        "bird -f -s bird.ctl -c {}",
        host.write("bird.conf", configuration)
    )))
}

/// Gives BIRD and the announcer.
fn connect(node: &Host, router: &Host, net: &str, port: &str) -> [Process; 2] {
    node.link("eth0", router, port, 1);
    router.ip(&format!("address add {net}.2/24 dev {port}"));
    [
        format!("address add {net}.1/24 dev eth0"),
        format!("address add {ANYCAST}/32 dev lo"),
        format!("route add 203.0.113.0/24 via {net}.2"),
    ]
    .iter()
    .for_each(|line| _ = node.ip(line));
    let path = format!("PATH={}/usr/sbin:/usr/bin:/bin", peers::root().display());
    let announcer = node.command(&format!(
        "env {path} BIRD_SOCKET=bird.ctl {}/deploy/anycast/announce",
        env!("CARGO_MANIFEST_DIR")
    ));
    [
        bird(
            node,
            &include_str!("../../deploy/anycast/bird.conf").replace("192.0.2", net),
        ),
        Process::start(announcer),
    ]
}

#[test]
fn clients_move_to_the_other_node_within_5_s_and_keep_their_cookies() {
    on_test_hosts!();
    let [router, client, first, second] = [(); 4].map(|()| Host::new());
    client.link("eth0", &router, "lan", 1);
    router.ip("address add 203.0.113.1/24 dev lan");
    client.ip("address add 203.0.113.2/24 dev eth0");
    client.ip(&format!("route add {ANYCAST} via 203.0.113.1"));
    ["ip_forward", "fib_multipath_hash_policy"]
        .iter()
        .for_each(|name| router.sysctl(&format!("net/ipv4/{name}"), "1"));
    let _routing = (
        bird(&router, ROUTER),
        connect(&first, &router, "192.0.2", "port1"),
        connect(&second, &router, "198.18.0", "port2"),
    );

    let ([cert, key], secret) = (
        router.certificate(30),
        router.write(
            "secret",
            format!("tockd-nts-secret-1 {}\n", "5a".repeat(32)),
        ),
    );
    let flags = format!(
        "--interface eth0 --set limit.enabled=false --set nts.cert={cert} --set nts.key={key} --set nts.secret={secret}"
    );
    let receiver_flags = "--link tty --pps pps.sock";
    let (receiver, source) = simulator(&first, receiver_flags);
    let frail = Server::start(
        &first,
        &format!("--source {source} --set clock.holdover=0 {flags}"),
    );
    let sturdy = Server::start(&second, &format!("--source local {flags}"));

    // The strata of 16 flows, each from a fresh port. Zero is a lost or unsynchronised reply.
    let strata = || {
        (0..16).map(|_| {
            exchange(
                &socket(&client, "0.0.0.0:0", &format!("{ANYCAST}:123")),
                &request(0x23),
            )
            .map_or(0, |reply| reply[1])
        })
    };
    let both_answer = || {
        let is_routed = router.ip("route").matches("nexthop").count() == 2;
        (is_routed && strata().collect::<std::collections::BTreeSet<_>>() == [1, 10].into())
            .then_some(())
    };
    let fails_over = |why: &str| {
        let began = Instant::now();
        eventually(why, 10, || {
            strata().all(|stratum| stratum == 10).then_some(())
        });
        println!(
            "{why}: every flow was answered by the other node after {:?}",
            began.elapsed()
        );
        assert!(began.elapsed() < Duration::from_secs(5));
    };
    eventually("both nodes answer", 40, both_answer);

    let load = client
        .run(&format!("tockd-load {ANYCAST} --allow-remote --json --nts --trust {cert} --rate 50 --duration 0.2"))
        .json();
    let _chrony = peers::chronyd(
        &client,
        "",
        &format!("server {ANYCAST} nts minpoll -4 maxpoll -4\nntstrustedcerts {cert}\nport 0"),
    );
    let both = |pointer| [frail.number(pointer), sturdy.number(pointer)];
    eventually("both take chrony's cookies", 20, || {
        both("/traffic/features/nts")
            .iter()
            .all(|&count| count > 12.0)
            .then_some(())
    });
    assert!(
        load["invalid"] == 0
            && both("/traffic/outcomes/nts_kiss") == [0.0; 2]
            && both("/nts/key_exchanges").iter().sum::<f64>() == 2.0
    );

    drop(receiver);
    eventually("the node loses its time", 10, || {
        (frail.get("/healthz").0 == 503).then_some(())
    });
    fails_over("lost time");
    let _receiver = simulator(&first, receiver_flags);
    eventually("the node comes back", 40, both_answer);
    frail.process.signal(Signal::SIGKILL);
    fails_over("killed");
    assert!(query(&client, &format!("{ANYCAST} --nts --trust {cert}")).is_some());
}
