//! The XDP path on real veth pairs.

use nix::sys::signal::Signal;

use crate::clients::{
    PATHS, assert_offset, chrony_offset, exchange, query, request, socket, udp_datagrams,
};
use crate::frames::{Datagram, Wire};
use crate::support::eventually;
use crate::support::host::{CLIENT, CLIENT_V6, Host, SERVER, SERVER_V6};
use crate::support::server::{Server, simulator};

fn chrony_gets_the_receivers_time(queues: u32) {
    on_test_hosts!();
    let (host, client) = Host::pair(queues);
    let (_receiver, source) = simulator(&host, "--offset 86400.3 --jitter 1us --pps pps.sock");
    let server = Server::start(&host, &format!("--source {source} --interface eth0"));
    assert_eq!(server.get("/healthz").0, 503);
    assert_eq!(
        exchange(
            &socket(&client, "0.0.0.0:0", "192.0.2.1:123"),
            &request(0x23)
        )
        .unwrap()[..2],
        [0xe4, 0]
    );
    let server = server.synchronised(15);
    assert!(
        server
            .process
            .await_log("AF_XDP", 1)
            .contains(&format!("copy mode on {queues} queue"))
    );
    for address in [SERVER, SERVER_V6] {
        let offset = chrony_offset(
            &client,
            "chrony",
            15,
            &format!("server {address} iburst minpoll -2 maxpoll -2"),
        )
        .unwrap();
        println!(
            "chrony finds {address} {:.0} us from the receiver's time",
            (offset - 86_400.3) * 1e6
        );
        assert!((offset - 86_400.3).abs() < 500e-6);
        assert_eq!(
            assert_offset(&client, address, 86_400.3, 0.01)["stratum"],
            1
        );
    }
    // Each port is a new flow, so between them they reach every queue.
    assert!((0..32).all(|_| {
        exchange(
            &socket(&client, "0.0.0.0:0", "192.0.2.1:123"),
            &request(0x23),
        )
        .is_some()
    }));
    let status = server.status();
    let workers = status["traffic"]["workers"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|worker| worker["path"] == "xdp");
    assert!(
        workers
            .map(|worker| worker["outcomes"]["time"].as_u64().unwrap())
            .min()
            > Some(0)
    );
    assert_eq!(udp_datagrams(&host), 0);
}

#[test]
fn chrony_gets_the_receivers_time_through_one_queue() {
    chrony_gets_the_receivers_time(1);
}

#[test]
fn chrony_gets_the_receivers_time_through_two_queues() {
    chrony_gets_the_receivers_time(2);
}

#[test]
fn odd_but_valid_frames_get_exact_replies() {
    on_test_hosts!();
    for (path, flags) in &PATHS[1..] {
        let (host, client) = Host::pair(1);
        let server = Server::start(
            &host,
            &format!("--source local --set limit.enabled=false {flags}"),
        )
        .synchronised(5);
        let wire = Wire::on(&client);
        let server_mac = Wire::on(&host).mac;
        for (from, to, room) in [(CLIENT, SERVER, 1472u16), (CLIENT_V6, SERVER_V6, 1452)] {
            let padded = [
                request(0x23),
                vec![0x7f, 0x7f],
                (room - 48).to_be_bytes().into(),
                vec![0; usize::from(room) - 52],
            ]
            .concat();
            let two_tags = [0x88, 0xa8, 0, 7, 0x81, 0, 0, 9];
            let others = [
                (request(0x23), &two_tags[..], 0),
                (request(0x21), &[], 0),
                (padded, &[], 0),
            ];
            // Between them these cross the length at which the arrival record moves to the front.
            let bare =
                (0..40).map(|padding| (request([0x23, 0x1b][padding % 2]), &[][..], padding));
            for (payload, tags, padding) in bare.chain(others) {
                let datagram = Datagram::new(from, to, payload);
                wire.send(
                    server_mac,
                    &[tags, &datagram.bytes(), &vec![0xee; padding]].concat(),
                );
                let frame = wire.receive(&datagram.payload[40..48], 2000).unwrap();
                let reply = datagram.reply(&frame[frame.len() - 48..]);
                assert_eq!(
                    frame,
                    [
                        &wire.mac[..],
                        &server_mac,
                        tags.get(4..).unwrap_or_default(),
                        &reply.bytes()
                    ]
                    .concat()
                );
                assert_eq!(reply.payload[0], datagram.payload[0] + 1);
            }
        }
        let mut unsummed = Datagram::new(CLIENT, SERVER, request(0x23)).bytes();
        unsummed[28..30].fill(0);
        wire.send(server_mac, &unsummed);
        assert!(wire.receive(&unsummed[70..], 2000).is_some());
        assert!(server.number(&format!("/traffic/paths/{path}")) > 0.0);
        assert_eq!(server.number("/traffic/stamps/worker"), 0.0);
        assert_eq!(udp_datagrams(&host), 0);
    }
}

#[test]
fn whatever_is_not_plainly_ours_reaches_the_kernel_untouched() {
    on_test_hosts!();
    for (_, flags) in &PATHS[1..] {
        let (host, client) = Host::pair(1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        let wire = Wire::on(&client);
        let kernel = Wire::on(&host);
        let plain = |from, to| Datagram::new(from, to, request(0x23));
        let damaged = |datagram: Datagram, at: usize, mask: u8| {
            let mut bytes = datagram.bytes();
            bytes[at] ^= mask;
            bytes
        };
        let mut unsummed_v6 = plain(CLIENT_V6, SERVER_V6).bytes();
        unsummed_v6[48..50].fill(0);
        let mut cases = vec![
            Datagram {
                ports: [0, 123],
                ..plain(CLIENT, SERVER)
            }
            .bytes(),
            Datagram {
                ports: [4000, 22],
                ..plain(CLIENT, SERVER)
            }
            .bytes(),
            Datagram {
                fragment: 0x2000,
                ..plain(CLIENT, SERVER)
            }
            .bytes(),
            damaged(plain(CLIENT, SERVER), 12, 1),
            damaged(plain(CLIENT, SERVER), 40, 1),
            damaged(plain(CLIENT, SERVER), 27, 4),
            damaged(plain(CLIENT_V6, SERVER_V6), 60, 1),
            Datagram::new(CLIENT, SERVER, [request(0x23), request(0x23)].concat()).bytes()[..122]
                .into(),
            unsummed_v6,
        ];
        cases.extend(
            ["198.51.100.7", "192.0.2.255", "224.0.1.1", "127.0.0.1"]
                .map(|to| plain(CLIENT, to).bytes()),
        );
        cases.extend(
            [
                "0.0.0.0",
                "127.0.0.1",
                "224.0.0.9",
                "255.255.255.255",
                "192.0.2.255",
                SERVER,
            ]
            .map(|from| plain(from, SERVER).bytes()),
        );
        cases.extend(
            ["::", "::1", "ff02::1", "::ffff:192.0.2.2", SERVER_V6]
                .map(|from| plain(from, SERVER_V6).bytes()),
        );
        cases.push(plain(CLIENT_V6, "::ffff:192.0.2.1").bytes());
        let for_another_card = ([2, 0, 0, 0, 0, 1], plain(CLIENT, SERVER).bytes());
        for (mac, case) in cases
            .into_iter()
            .map(|case| (kernel.mac, case))
            .chain([for_another_card])
        {
            let sent = wire.send(mac, &case);
            assert_eq!(kernel.receive(&sent, 2000), Some(sent));
        }
        assert_eq!(
            server.number("/traffic/paths/xdp") + server.replies_on_path("kernel"),
            0.0
        );

        // What the kernel finds good after all, the sockets answer.
        let with_options = Datagram {
            options: vec![1; 4],
            ..plain(CLIENT, SERVER)
        };
        wire.send(kernel.mac, &with_options.bytes());
        assert!(wire.receive(&with_options.payload[40..], 2000).is_some());
        client.run("ethtool -K eth0 tx on").success();
        assert!(query(&client, SERVER).is_some());
    }
}

#[test]
fn replies_come_from_the_address_that_was_asked() {
    on_test_hosts!();
    for (path, flags) in PATHS {
        let (host, client) = Host::pair(1);
        let elsewhere = Host::new();
        host.link("eth1", &elsewhere, "eth0", 1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        let index = client
            .within(|| nix::net::if_::if_nametoindex("eth0"))
            .unwrap();
        for (added, from, to) in [
            ("192.0.2.77/24", "0.0.0.0:0", "192.0.2.77:123".into()),
            ("2001:db8::77/64", "[::]:0", "[2001:db8::77]:123".into()),
            ("fe80::77/64", "[::]:0", format!("[fe80::77%{index}]:123")),
        ] {
            host.ip(&format!("address add {added} dev eth0"));
            let socket = socket(&client, from, &to);
            let counter = format!("/traffic/paths/{path}");
            let before = server.number(&counter);
            eventually(&to, 5, || {
                exchange(&socket, &request(0x23)).filter(|_| server.number(&counter) > before)
            });
            host.ip(&format!("address del {added} dev eth0"));
            eventually("the address is given up", 5, || {
                exchange(&socket, &request(0x23)).is_none().then_some(())
            });
        }
    }
}

#[test]
fn a_flapping_link_and_new_queues_are_survived_and_a_kill_leaves_nothing() {
    on_test_hosts!();
    let (host, client) = Host::pair(2);
    client.run("ethtool -L eth0 tx 1").success();
    host.run("ethtool -L eth0 rx 1").success();
    let mut server = Server::start(&host, "--source local --interface eth0").synchronised(5);
    let is_answered_by_xdp = || {
        let before = udp_datagrams(&host);
        ((0..8).all(|_| query(&client, SERVER).is_some()) && udp_datagrams(&host) == before)
            .then_some(())
    };
    host.ip("link set eth0 down");
    host.ip("link set eth0 up");
    eventually("XDP answers after the link is back", 10, is_answered_by_xdp);
    host.run("ethtool -L eth0 rx 2").success();
    client.run("ethtool -L eth0 tx 2").success();
    server.process.await_log("on 2 queues", 10);
    eventually("XDP answers on both queues", 10, is_answered_by_xdp);

    assert!(host.ip("link show eth0").contains("xdp"));
    server.process.signal(Signal::SIGKILL);
    server.process.wait(5);
    eventually("the program is gone", 5, || {
        (!host.ip("link show eth0").contains("xdp")).then_some(())
    });
    let server = Server::start(&host, "--source local --interface eth0").synchronised(5);
    host.ip("link delete eth0");
    server.process.await_log("eth0 is gone", 10);
    assert!(query(&host, "127.0.0.1").is_some());
}

#[test]
fn generic_xdp_busy_polling_and_a_next_hop_all_answer() {
    on_test_hosts!(alone);
    for (flags, mode) in [
        ("xdp.generic=true", "generic"),
        ("workers.busy_poll=true", "copy"),
        ("xdp.answer_in_kernel=true", "copy"),
    ] {
        let (host, client) = Host::pair(1);
        let server = Server::start(
            &host,
            &format!(
                "--source local --interface eth0 --set {flags} --set xdp.next_hop=02:00:00:00:00:09"
            ),
        )
        .synchronised(5);
        let wire = Wire::on(&client);
        let datagram = Datagram::new(CLIENT, SERVER, request(0x23));
        wire.send(Wire::on(&host).mac, &datagram.bytes());
        assert_eq!(
            wire.receive(&datagram.payload[40..], 2000).unwrap()[..6],
            [2, 0, 0, 0, 0, 9]
        );
        assert_eq!(server.status()["interfaces"][0]["mode"], mode);
    }
}
