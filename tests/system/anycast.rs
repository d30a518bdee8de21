//! Two nodes behind a BIRD router with equal-cost routes, from the files in `deploy/anycast`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::clients::{V4_CLIENT_MODE, exchange, query, request, socket};
use crate::support::host::Host;
use crate::support::process::Process;
use crate::support::server::{Server, simulator};
use crate::support::{peers, wait_until};

const ANYCAST: &str = "198.51.100.123";
const ROUTER_CONFIGURATION: &str = "
    router id 203.0.113.1;
    protocol device {}
    protocol kernel { merge paths; ipv4 { export all; }; }
    template bgp node {
        local as 65000; hold time 3; connect delay time 1; ipv4 { import all; export none; };
    }
    protocol bgp from node { neighbor 192.0.2.1 as 65001; }
    protocol bgp from node { neighbor 198.18.0.1 as 65001; }";
/// The two nodes are told apart by their strata.
const RECEIVER_STRATUM: u8 = 1;
const LOCAL_STRATUM: u8 = 10;

fn bird(host: &Host, configuration: &str) -> Process {
    Process::start(host.command(&format!(
        "bird -f -s bird.ctl -c {}",
        host.write("bird.conf", configuration)
    )))
}

/// Links `node` to the router's `port` on the /24 `net`. Returns the node's BIRD and announcer.
fn connect(node: &Host, router: &Host, net: &str, port: &str) -> [Process; 2] {
    node.link("eth0", router, port, 1);
    router.ip(&format!("address add {net}.2/24 dev {port}"));
    node.ip(&format!("address add {net}.1/24 dev eth0"));
    node.ip(&format!("address add {ANYCAST}/32 dev lo"));
    node.ip(&format!("route add 203.0.113.0/24 via {net}.2"));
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

/// The stratum that answers a new flow from a fresh port. Zero is a lost or unsynchronised reply.
fn stratum_of_new_flow(client: &Host) -> u8 {
    let socket = socket(client, "0.0.0.0:0", &format!("{ANYCAST}:123"));
    exchange(&socket, &request(V4_CLIENT_MODE)).map_or(0, |reply| reply[1])
}

#[test]
fn clients_move_to_the_other_node_within_5_s_and_keep_their_cookies() {
    on_test_hosts!();
    let router = Host::new();
    let client = Host::new();
    let first = Host::new();
    let second = Host::new();
    client.link("eth0", &router, "lan", 1);
    router.ip("address add 203.0.113.1/24 dev lan");
    client.ip("address add 203.0.113.2/24 dev eth0");
    client.ip(&format!("route add {ANYCAST} via 203.0.113.1"));
    router.sysctl("net/ipv4/ip_forward", "1");
    router.sysctl("net/ipv4/fib_multipath_hash_policy", "1");
    let _router_bird = bird(&router, ROUTER_CONFIGURATION);
    let _first_routing = connect(&first, &router, "192.0.2", "port1");
    let _second_routing = connect(&second, &router, "198.18.0", "port2");

    let [cert, key] = router.certificate(30);
    let secret = router.write(
        "secret",
        format!("tockd-nts-secret-1 {}\n", "5a".repeat(32)),
    );
    let flags = format!(
        "--interface eth0 --set limit.enabled=false \
         --set nts.cert={cert} --set nts.key={key} --set nts.secret={secret}"
    );
    let receiver_flags = "--link tty --pps pps.sock";
    let (receiver, source) = simulator(&first, receiver_flags);
    let failing_node = Server::start(
        &first,
        &format!("--source {source} --set clock.holdover=0 {flags}"),
    );
    let steady_node = Server::start(&second, &format!("--source local {flags}"));

    let strata = || (0..16).map(|_| stratum_of_new_flow(&client));
    let both_answer = || {
        let is_routed = router.ip("route").matches("nexthop").count() == 2;
        is_routed && BTreeSet::from_iter(strata()) == [RECEIVER_STRATUM, LOCAL_STRATUM].into()
    };
    let assert_fails_over = |why: &str| {
        let began = Instant::now();
        wait_until(why, 10, || strata().all(|stratum| stratum == LOCAL_STRATUM));
        println!(
            "{why}: every flow was answered by the other node after {:?}",
            began.elapsed()
        );
        assert!(began.elapsed() < Duration::from_secs(5));
    };
    wait_until("both nodes answer", 40, both_answer);

    let load = client
        .run(&format!(
            "tockd-load {ANYCAST} --allow-remote --json --nts --trust {cert} \
             --rate 50 --duration 0.2"
        ))
        .json();
    let _chrony = peers::chronyd(
        &client,
        "",
        &format!("server {ANYCAST} nts minpoll -4 maxpoll -4\nntstrustedcerts {cert}\nport 0"),
    );
    let on_both = |pointer| [failing_node.number(pointer), steady_node.number(pointer)];
    wait_until("both take chrony's cookies", 20, || {
        on_both("/traffic/features/nts")
            .iter()
            .all(|&count| count > 12.0)
    });
    assert_eq!(load["invalid"], 0);
    assert_eq!(on_both("/traffic/outcomes/nts_kiss"), [0.0; 2]);
    // The generator and chrony each made one key exchange, and both nodes took its cookies.
    assert_eq!(on_both("/nts/key_exchanges").iter().sum::<f64>(), 2.0);

    drop(receiver);
    wait_until("the node loses its time", 10, || {
        failing_node.health() == 503
    });
    assert_fails_over("lost time");
    let _receiver = simulator(&first, receiver_flags);
    wait_until("the node comes back", 40, both_answer);
    failing_node.process.signal(Signal::SIGKILL);
    assert_fails_over("killed");
    assert!(query(&client, &format!("{ANYCAST} --nts --trust {cert}")).is_some());
}
