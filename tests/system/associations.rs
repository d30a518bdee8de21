//! Upstream servers, peers, broadcasts, orphans and ntpq, with real peers.

use std::collections::BTreeSet;
use std::time::Instant;

use serde_json::Value;

use crate::clients::{assert_offset, query};
use crate::security::CHRONY_KEYS;
use crate::support::host::{CLIENT, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::{Server, simulator};
use crate::support::{eventually, peers, wait_until};

const FAST_POLL: &str = "minpoll=0,maxpoll=0";
const KEYS: &str = "--set keys.file=keys --set keys.format=chrony";

/// Hosts 192.0.2.1 onward on one bridge, which the last of them holds.
fn lan<const HOSTS: usize>() -> [Host; HOSTS] {
    let hosts: [Host; HOSTS] = std::array::from_fn(|_| Host::new());
    let switch = &hosts[HOSTS - 1];
    switch.ip("link add switch up type bridge");
    for (host, number) in hosts.iter().zip(1..) {
        host.link("eth0", switch, &format!("port{number}"), 1);
        switch.ip(&format!("link set port{number} master switch"));
        host.ip(&format!("address add 192.0.2.{number}/24 dev eth0"));
    }
    hosts
}

fn verdicts(server: &Server) -> Vec<Value> {
    server.status()["sources"]
        .as_array()
        .unwrap()
        .iter()
        .map(|source| source["verdict"].clone())
        .collect()
}

#[test]
fn chrony_is_followed_within_20_s_plainly_with_a_key_and_with_nts_and_ntpq_shows_it() {
    on_test_hosts!();
    std::thread::scope(|scope| {
        for option in ["", ",key=3", ",nts"] {
            scope.spawn(move || assert_follows_chrony(option));
        }
    });
}

fn assert_follows_chrony(source_option: &str) {
    let (upstream, host) = Host::pair(1);
    let [cert, key] = upstream.certificate(30);
    let keys = host.write("keys", CHRONY_KEYS);
    let directives =
        format!("local stratum 3\nallow\nkeyfile {keys}\nntsservercert {cert}\nntsserverkey {key}");
    let _chrony = peers::chronyd(&upstream, "", &directives);

    let source = format!("ntp:{SERVER}{source_option}");
    let flags = format!("--source {source} {KEYS} --set nts.trust={cert} --set control.ntpq=true");
    let began = Instant::now();
    let _server = Server::start(&host, &flags).synchronised(20);
    println!("{source} was followed after {:?}", began.elapsed());
    let answer = assert_offset(&upstream, CLIENT, 0.0, 0.05);
    assert!(answer["stratum"] == 4 && answer["reference_id"] == SERVER);

    let billboard = host.run("/usr/bin/python3 ntpq -n -p 127.0.0.1").out;
    let variables = host.run("/usr/bin/python3 ntpq -n -c rv 127.0.0.1").out;
    println!("{billboard}{variables}");
    let system_peer = format!("*{SERVER} ");
    assert!(billboard.lines().any(|line| line.starts_with(&system_peer)));
    assert!(variables.contains("stratum=4") && variables.contains("sync_ntp"));
}

#[test]
fn a_receiver_fails_over_to_an_upstream_and_back_without_a_step() {
    on_test_hosts!();
    let (upstream, host) = Host::pair(1);
    let _chrony = peers::chronyd(&upstream, "", "local stratum 2\nallow");
    let (_receiver, source) = simulator(&host, "--pps pps.sock --outage 14:16");
    let server = Server::start(
        &host,
        &format!(
            "--source {source} --source ntp:{SERVER},{FAST_POLL} \
             --set clock.holdover=5 --set control.ntpq=true"
        ),
    );
    let await_reference = |stratum, reference| {
        eventually(reference, 30, || {
            let clock = server.status()["clock"].clone();
            (clock["stratum"] == stratum && clock["reference_id"] == reference).then_some(clock)
        })
    };
    await_reference(1, "SIM");
    assert!(
        host.run("/usr/bin/python3 ntpq -p 127.0.0.1")
            .out
            .contains("*gps:/dev/pts")
    );
    await_reference(3, SERVER);
    assert_eq!(await_reference(1, "SIM")["steps"], 0);
}

#[test]
fn a_pool_takes_several_addresses_and_a_quiet_name_is_looked_up_again() {
    on_test_hosts!();
    let [first, second, host] = lan();
    let _upstreams =
        [&first, &second].map(|host| peers::chronyd(host, "", "local stratum 2\nallow"));
    let names = host.folder().join("hosts");
    std::fs::write(&names, "192.0.2.1 pool.test\n192.0.2.99 pool.test\n").unwrap();
    // The server gets a mount namespace of its own, in which our file is /etc/hosts.
    let serve = Server::command_line(&format!("--source ntp:pool.test,pool=2,{FAST_POLL}"));
    let serve = serve.replacen("tockd", env!("CARGO_BIN_EXE_tockd"), 1);
    host.write(
        "serve",
        format!("mount --bind hosts /etc/hosts && exec {serve}"),
    );
    let server = Server::launch(&host, "unshare --mount sh serve").synchronised(25);
    std::fs::write(&names, "192.0.2.1 pool.test\n192.0.2.2 pool.test\n").unwrap();
    let reached = || {
        let sources = server.status()["sources"].as_array().unwrap().clone();
        sources
            .iter()
            .filter(|source| source["reach"] != 0)
            .map(|source| source["address"].to_string())
            .collect::<BTreeSet<_>>()
    };
    wait_until("both are reached", 40, || reached().len() == 2);
}

#[test]
fn it_peers_with_chrony_in_both_roles_and_a_keyless_peer_moves_nothing() {
    on_test_hosts!();
    let active = format!("peer {CLIENT} key 2 minpoll 0 maxpoll 0");
    let keyless = active.replace("key 2", "");
    let configured = format!("--source peer:{SERVER},key=2,{FAST_POLL}");
    let passive = "--source shm:0 --set keys.peers=2".to_owned();
    std::thread::scope(|scope| {
        for (theirs, ours, is_followed) in [
            ("", &configured, true),
            (&active, &configured, true),
            (&active, &passive, true),
            (&keyless, &passive, false),
        ] {
            scope.spawn(move || {
                let (other, host) = Host::pair(1);
                let keys = host.write("keys", CHRONY_KEYS);
                let _chrony = peers::chronyd(
                    &other,
                    "",
                    &format!("local stratum 5\nallow\nkeyfile {keys}\n{theirs}"),
                );
                let server = Server::start(&host, &format!("{ours} {KEYS} --interface eth0"));
                if is_followed {
                    let _server = server.synchronised(40);
                    assert_eq!(assert_offset(&other, CLIENT, 0.0, 0.1)["stratum"], 6);
                } else {
                    wait_until("chrony is answered", 30, || {
                        server.number("/traffic/replies") >= 6.0
                    });
                    assert!(server.health() == 503 && verdicts(&server).len() == 1);
                }
            });
        }
    });
}

#[test]
fn chrony_takes_time_from_it_as_a_peer() {
    on_test_hosts!();
    for ours in [
        format!("--source peer:{CLIENT},key=2,watch,{FAST_POLL}"),
        "--set keys.peers=2".into(),
    ] {
        let (host, other) = Host::pair(1);
        let keys = host.write("keys", CHRONY_KEYS);
        let _server = Server::start(
            &host,
            &format!("--source local --set orphan.wait=0 {ours} {KEYS}"),
        )
        .synchronised(5);
        let chrony = peers::chronyd(
            &other,
            "",
            &format!("peer {SERVER} key 2 minpoll 0 maxpoll 0\nkeyfile {keys}"),
        );
        chrony.await_log(&format!("Selected source {SERVER}"), 40);
    }
}

#[test]
fn chronys_broadcasts_are_heard_only_if_the_operator_does_without_a_key() {
    on_test_hosts!();
    let [sender, trusting, careful] = lan();
    let _chrony = peers::chronyd(
        &sender,
        "",
        "local stratum 2\nallow\nbroadcast 1 192.0.2.255",
    );
    careful.write("keys", CHRONY_KEYS);
    let with_key = Server::start(&careful, &format!("--source broadcast:eth0,key=1 {KEYS}"));
    let _without = Server::start(
        &trusting,
        "--source broadcast:eth0,unauthenticated=true --interface eth0",
    )
    .synchronised(20);
    assert_eq!(assert_offset(&sender, CLIENT, 0.0, 0.05)["stratum"], 3);
    assert!(
        with_key.health() == 503
            && with_key.status()["sources"][0]["problem"]
                .as_str()
                .unwrap()
                .contains("authentication")
    );
}

#[test]
fn its_broadcasts_and_multicasts_are_followed_and_tshark_reads_them() {
    on_test_hosts!();
    for (to, group) in [
        ("192.0.2.255", ""),
        ("224.0.1.1", ",group=224.0.1.1"),
        ("ff02::101", ",group=ff02::101"),
    ] {
        let (host, listener) = Host::pair(1);
        host.write("keys", CHRONY_KEYS);
        listener.write("keys", CHRONY_KEYS);
        let flags = format!(
            "--set broadcast.to={to} --set broadcast.interface=eth0 \
             --set broadcast.interval=1 --set broadcast.key=4"
        );
        let _sender = Server::start(&host, &format!("--source local,stratum=1 {KEYS} {flags}"));
        let fields = "-T fields -e ntp.flags.vn -e ntp.flags.mode -e ntp.stratum -e ntp.keyid \
                      -e udp.srcport -e _ws.expert -e _ws.malformed";
        let capture = Process::start(listener.command(&format!(
            "tshark -n -l -i eth0 -a duration:20 -c 1 {fields} udp and dst host {to}"
        )));
        let _server = Server::start(
            &listener,
            &format!("--source broadcast:eth0,key=4{group} {KEYS}"),
        )
        .synchronised(20);
        assert_eq!(assert_offset(&host, CLIENT, 0.0, 0.05)["stratum"], 2);
        assert_eq!(capture.await_log("\t", 20), "4\t5\t1\t00000004\t123\t\t");
    }
}

#[test]
fn a_lying_upstream_and_a_lying_receiver_are_outvoted_and_shown() {
    on_test_hosts!();
    let [
        first,
        second,
        third,
        liar,
        judge_of_servers,
        judge_of_receiver,
    ] = lan();
    let _honest =
        [&first, &second, &third].map(|host| peers::chronyd(host, "", "local stratum 2\nallow"));
    let lying_flags = "--offset 7 --pps pps.sock";
    let (_liars_receiver, liars_source) = simulator(&liar, lying_flags);
    let (_judges_receiver, judges_source) = simulator(&judge_of_receiver, lying_flags);
    let _liar = Server::start(&liar, &format!("--source {liars_source}"));
    let upstreams = |numbers: &[u8]| {
        numbers
            .iter()
            .map(|number| format!(" --source ntp:192.0.2.{number},{FAST_POLL}"))
            .collect::<String>()
    };
    let judges = [
        Server::start(&judge_of_servers, &upstreams(&[4, 1, 2])),
        Server::start(
            &judge_of_receiver,
            &format!("--source {judges_source}{}", upstreams(&[1, 2, 3])),
        ),
    ];
    for judge in judges {
        wait_until("the liar is shown", 30, || {
            verdicts(&judge)[0] == "falseticker"
        });
        assert_offset(judge.host, "127.0.0.1", 0.0, 0.05);
        assert!(
            judge
                .host
                .run("tockd status")
                .success()
                .contains("falseticker")
        );
        assert_eq!(judge.number("/clock/steps"), 0.0);
    }
}

#[test]
fn three_orphans_agree_on_one_leader_and_on_another_when_it_goes() {
    on_test_hosts!();
    let hosts: [Host; 3] = lan();
    let start = |(host, own)| {
        let others: String = (1..=3)
            .filter(|number| *number != own)
            .map(|number| format!(" --source ntp:192.0.2.{number},{FAST_POLL}"))
            .collect();
        Server::start(
            host,
            &format!("--set orphan.stratum=8 --set orphan.wait=2{others}"),
        )
    };
    let mut servers: Vec<_> = hosts.iter().zip(1..).map(start).collect();
    for leader in ["192.0.2.1", "192.0.2.2"] {
        let serves = |server: &Server, stratum: u8, reference: &str| {
            query(server.host, "127.0.0.1").is_some_and(|answer| {
                answer["stratum"] == stratum && answer["reference_id"] == reference
            })
        };
        wait_until(leader, 40, || {
            let (first, followers) = servers.split_first().unwrap();
            serves(first, 8, "LOCL") && followers.iter().all(|server| serves(server, 9, leader))
        });
        servers.remove(0);
    }
}
