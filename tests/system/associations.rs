//! Upstream servers, peers, broadcasts, orphans and ntpq, with real peers.

use serde_json::Value;

use crate::clients::{assert_offset, query};
use crate::security::CHRONY_KEYS;
use crate::support::host::{CLIENT, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::{Server, simulator};
use crate::support::{eventually, peers};

const QUICK: &str = "minpoll=0,maxpoll=0";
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
            scope.spawn(move || {
                let (upstream, host) = Host::pair(1);
                let ([cert, key], keys) = (upstream.certificate(30), host.write("keys", CHRONY_KEYS));
                let _chrony = peers::chronyd(
                    &upstream,
                    "",
                    &format!("local stratum 3\nallow\nkeyfile {keys}\nntsservercert {cert}\nntsserverkey {key}"),
                );
                let began = std::time::Instant::now();
                let _server = Server::start(
                    &host,
                    &format!("--source ntp:{SERVER}{option} {KEYS} --set nts.trust={cert} --set control.ntpq=true"),
                )
                .synchronised(20);
                println!("ntp:{SERVER}{option} was followed after {:?}", began.elapsed());
                let answer = assert_offset(&upstream, CLIENT, 0.0, 0.05);
                assert!(answer["stratum"] == 4 && answer["reference_id"] == SERVER);

                let ntpq =
                    |from: &Host, arguments: &str| from.run(&format!("/usr/bin/python3 ntpq -n {arguments}")).out;
                let (billboard, variables) = (ntpq(&host, "-p 127.0.0.1"), ntpq(&host, "-c rv 127.0.0.1"));
                println!("{billboard}{variables}");
                assert!(billboard.lines().any(|line| line.starts_with(&format!("*{SERVER} "))));
                assert!(variables.contains("stratum=4") && variables.contains("sync_ntp"));
            });
        }
    });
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
            "--source {source} --source ntp:{SERVER},{QUICK} --set clock.holdover=5 --set control.ntpq=true"
        ),
    );
    let reaches = |stratum, reference| {
        let clock = || Some(server.status()["clock"].clone());
        eventually(reference, 30, || {
            clock()
                .filter(|clock| clock["stratum"] == stratum && clock["reference_id"] == reference)
        })
    };
    reaches(1, "SIM");
    assert!(
        host.run("/usr/bin/python3 ntpq -p 127.0.0.1")
            .out
            .contains("*gps:/dev/pts")
    );
    reaches(3, SERVER);
    assert_eq!(reaches(1, "SIM")["steps"], 0);
}

#[test]
fn a_pool_takes_several_addresses_and_a_quiet_name_is_looked_up_again() {
    on_test_hosts!();
    let [first, second, host] = lan();
    let [_first, _second] =
        [&first, &second].map(|host| peers::chronyd(host, "", "local stratum 2\nallow"));
    let names = host.folder().join("hosts");
    std::fs::write(&names, "192.0.2.1 pool.test\n192.0.2.99 pool.test\n").unwrap();
    host.write(
        "serve",
        format!(
            "mount --bind hosts /etc/hosts && exec {}",
            Server::command_line(&format!("--source ntp:pool.test,pool=2,{QUICK}")).replacen(
                "tockd",
                env!("CARGO_BIN_EXE_tockd"),
                1
            )
        ),
    );
    let server = Server::launch(&host, "unshare --mount sh serve").synchronised(25);
    std::fs::write(&names, "192.0.2.1 pool.test\n192.0.2.2 pool.test\n").unwrap();
    let reached = || {
        let sources = server.status()["sources"].as_array().unwrap().clone();
        sources
            .iter()
            .filter(|source| source["reach"] != 0)
            .map(|source| source["address"].to_string())
            .collect::<std::collections::BTreeSet<_>>()
    };
    eventually("both are reached", 40, || {
        (reached().len() == 2).then_some(())
    });
}

#[test]
fn it_peers_with_chrony_in_both_roles_and_a_keyless_peer_moves_nothing() {
    on_test_hosts!();
    let active = format!("peer {CLIENT} key 2 minpoll 0 maxpoll 0");
    let (configured, keyless) = (
        format!("--source peer:{SERVER},key=2,{QUICK}"),
        active.replace("key 2", ""),
    );
    let open = "--source shm:0 --set keys.peers=2".to_owned();
    std::thread::scope(|scope| {
        for (theirs, ours, is_followed) in [
            ("", &configured, true),
            (&active, &configured, true),
            (&active, &open, true),
            (&keyless, &open, false),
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
                    eventually("chrony is answered", 30, || {
                        (server.number("/traffic/replies") >= 6.0).then_some(())
                    });
                    assert!(server.get("/healthz").0 == 503 && verdicts(&server).len() == 1);
                }
            });
        }
    });
}

#[test]
fn chrony_takes_time_from_it_as_a_peer() {
    on_test_hosts!();
    for ours in [
        format!("--source peer:{CLIENT},key=2,watch,{QUICK}"),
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
        with_key.get("/healthz").0 == 503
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
        [&host, &listener]
            .into_iter()
            .for_each(|host| _ = host.write("keys", CHRONY_KEYS));
        let flags = format!(
            "--set broadcast.to={to} --set broadcast.interface=eth0 --set broadcast.interval=1 --set broadcast.key=4"
        );
        let _sender = Server::start(&host, &format!("--source local,stratum=1 {KEYS} {flags}"));
        let fields = "-T fields -e ntp.flags.vn -e ntp.flags.mode -e ntp.stratum -e ntp.keyid -e udp.srcport -e _ws.expert -e _ws.malformed";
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
    let [first, second, third, liar, of_servers, of_receiver] = lan();
    let _honest =
        [&first, &second, &third].map(|host| peers::chronyd(host, "", "local stratum 2\nallow"));
    let lies = [&liar, &of_receiver].map(|host| simulator(host, "--offset 7 --pps pps.sock"));
    let _liar = Server::start(&liar, &format!("--source {}", lies[0].1));
    let upstreams = |numbers: &[u8]| {
        numbers
            .iter()
            .map(|number| format!(" --source ntp:192.0.2.{number},{QUICK}"))
            .collect::<String>()
    };
    let judges = [
        Server::start(&of_servers, &upstreams(&[4, 1, 2])),
        Server::start(
            &of_receiver,
            &format!("--source {}{}", lies[1].1, upstreams(&[1, 2, 3])),
        ),
    ];
    for judge in judges {
        eventually("the liar is shown", 30, || {
            (verdicts(&judge)[0] == "falseticker").then_some(())
        });
        assert_offset(judge.host, "127.0.0.1", 0.0, 0.05);
        assert!(
            judge
                .host
                .run("tockd status")
                .success()
                .contains("falseticker")
                && judge.number("/clock/steps") == 0.0
        );
    }
}

#[test]
fn three_orphans_agree_on_one_leader_and_on_another_when_it_goes() {
    on_test_hosts!();
    let hosts: [Host; 3] = lan();
    let start = |(host, own)| {
        let others: String = (1..=3)
            .filter(|number| *number != own)
            .map(|number| format!(" --source ntp:192.0.2.{number},{QUICK}"))
            .collect();
        Server::start(
            host,
            &format!("--set orphan.stratum=8 --set orphan.wait=2{others}"),
        )
    };
    let mut servers: Vec<_> = hosts.iter().zip(1..).map(start).collect();
    for leader in ["192.0.2.1", "192.0.2.2"] {
        let role = |server: &Server| {
            query(server.host, "127.0.0.1")
                .map(|answer| (answer["stratum"].clone(), answer["reference_id"].clone()))
        };
        let is_agreed = || {
            role(&servers[0]) == Some((8.into(), "LOCL".into()))
                && servers[1..]
                    .iter()
                    .all(|server| role(server) == Some((9.into(), leader.into())))
        };
        eventually(leader, 40, || is_agreed().then_some(()));
        servers.remove(0);
    }
}
