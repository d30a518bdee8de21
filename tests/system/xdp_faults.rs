//! What becomes of requests where XDP cannot serve them safely, or a queue fails.

use std::fs;

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;

use crate::clients::{V4_CLIENT_MODE, exchange, request, socket, udp_datagrams};
use crate::support::host::{CLIENT, Host, SERVER};
use crate::support::server::Server;
use crate::support::wait_until;

const SECOND_SERVER: &str = "198.51.100.1";
const UNLIMITED: &str = "--source local --set limit.enabled=false";

fn is_answered(client: &Host, server: &str) -> bool {
    let socket = socket(client, "0.0.0.0:0", &format!("{server}:123"));
    exchange(&socket, &request(V4_CLIENT_MODE)).is_some()
}

/// Each request has a port of its own, so between them they reach every queue.
fn are_all_answered(client: &Host, server: &str) -> bool {
    (0..16).all(|_| is_answered(client, server))
}

fn are_all_answered_by_xdp(host: &Host, client: &Host, server: &str) -> bool {
    let before = udp_datagrams(host);
    are_all_answered(client, server) && udp_datagrams(host) == before
}

fn has_xdp_alarm(server: &Server<'_>) -> bool {
    let metrics = server.page("/metrics");
    assert!(metrics.contains("tockd_alarm{kind=\"xdp\"}"));
    metrics.contains("tockd_alarm{kind=\"xdp\"} 1")
}

/// Waits for the first interface to give `reason`, which the log, `status` and `check` must share.
#[track_caller]
fn await_reason(server: &Server<'_>, mode: &str, reason: &str) {
    let line = server.process.await_log(reason, 10);
    let interface = || server.status()["interfaces"][0].clone();
    let has_reason = |one: Value| {
        one["reason"]
            .as_str()
            .is_some_and(|own| line.ends_with(own))
    };
    wait_until("the status gives the reason", 5, || has_reason(interface()));
    assert_eq!(interface()["mode"], mode);
    assert!(server.host.run("tockd status").success().contains(reason));
    let check = "tockd check --config /dev/null --source local --interface eth0";
    let findings = server.host.run(check).success();
    assert!(
        findings.contains(line.trim_start_matches("warning: ")),
        "{findings}"
    );
}

fn second_link(host: &Host) -> Host {
    let other = Host::new();
    host.link("eth1", &other, "eth0", 1);
    host.ip(&format!("address add {SECOND_SERVER}/24 dev eth1"));
    other.ip("address add 198.51.100.2/24 dev eth0");
    other
}

#[test]
fn queues_are_left_to_the_sockets_for_as_long_as_they_cannot_send() {
    on_test_hosts!();
    let (host, client) = Host::pair(4);
    let server = Server::start(&host, &format!("{UNLIMITED} --interface eth0")).synchronised(5);
    await_reason(&server, "copy", "veth, offers no zero-copy mode");
    assert!(are_all_answered_by_xdp(&host, &client, SERVER));
    drop(server);

    wait_until("the queues are free", 5, || {
        host.run("ethtool -L eth0 tx 1").is_success
    });
    let server = Server::start(&host, &format!("{UNLIMITED} --interface eth0")).synchronised(5);
    await_reason(&server, "copy", "only 1 of its 4 receive queues can send");
    assert!(are_all_answered(&client, SERVER) && !has_xdp_alarm(&server));
    host.run("ethtool -L eth0 tx 4").success();
    wait_until("XDP answers on every queue", 10, || {
        server.number("/interfaces/0/queues") == 4.0
    });
    assert!(are_all_answered_by_xdp(&host, &client, SERVER));
}

#[test]
fn a_bridge_port_is_left_to_the_sockets_until_it_leaves_the_bridge() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    host.ip("link add br0 up type bridge");
    host.ip("link set eth0 master br0");
    host.ip(&format!("address del {SERVER}/24 dev eth0"));
    host.ip(&format!("address add {SERVER}/24 dev br0"));
    let flags = format!("{UNLIMITED} --interface eth0 --set xdp.answer_in_kernel=true");
    let server = Server::start(&host, &flags).synchronised(5);
    await_reason(&server, "sockets", "a port of the bridge br0");
    assert!(!host.ip("link show eth0").contains("xdp"));
    wait_until("the bridge forwards", 10, || is_answered(&client, SERVER));
    assert!(!has_xdp_alarm(&server));

    host.ip("link delete br0");
    host.ip(&format!("address add {SERVER}/24 dev eth0"));
    wait_until("XDP answers", 10, || {
        are_all_answered_by_xdp(&host, &client, SERVER)
    });
}

#[test]
fn forced_zero_copy_that_cannot_be_had_stops_the_start_and_fails_the_check() {
    on_test_hosts!();
    let (host, _client) = Host::pair(1);
    let flags = "--source local --interface eth0 --set xdp.zero_copy=on";
    let serve = host.run(&format!("timeout 20 {}", Server::command_line(flags)));
    let check = host.run(&format!("tockd check --config /dev/null {flags}"));
    let cause = "eth0: xdp.zero_copy is on, but its driver, veth, offers no zero-copy mode";
    assert!(!serve.is_success && serve.err.contains(cause), "{serve:?}");
    assert!(!check.is_success && check.out.contains(cause), "{check:?}");
}

#[test]
fn requests_beyond_what_a_stopped_server_may_hold_are_dropped_and_counted() {
    on_test_hosts!(alone);
    const SENT: u32 = 2000;
    const HELD: u32 = 1536;
    let (host, client) = Host::pair(1);
    let server = Server::start(&host, &format!("{UNLIMITED} --interface eth0")).synchronised(5);
    assert!(is_answered(&client, SERVER));
    // Time for the worker to give back that request's frame.
    std::thread::sleep(std::time::Duration::from_millis(300));
    server.process.signal(Signal::SIGSTOP);
    wait_until("it has stopped", 5, || {
        server.process.attribute("State") == "T"
    });
    let flooder = socket(&client, "0.0.0.0:0", "192.0.2.1:123");
    for _ in 0..SENT {
        flooder.send(&request(V4_CLIENT_MODE)).unwrap();
    }
    server.process.signal(Signal::SIGCONT);
    wait_until("the excess is counted", 5, || {
        server.number("/interfaces/0/dropped") == f64::from(SENT - HELD)
    });
    assert!(are_all_answered_by_xdp(&host, &client, SERVER));
    assert!(!has_xdp_alarm(&server));
}

fn thread_named(server: &Server<'_>, prefix: &str) -> Pid {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
    let mut folders = tasks.map(|task| task.unwrap().path());
    let is_named = |folder: &std::path::PathBuf| {
        fs::read_to_string(folder.join("comm")).is_ok_and(|name| name.starts_with(prefix))
    };
    let folder = folders.find(is_named).unwrap();
    Pid::from_raw(
        folder
            .file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .parse()
            .unwrap(),
    )
}

#[test]
fn a_stuck_workers_requests_go_to_the_sockets_with_an_alarm_until_it_recovers() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let server = Server::start(&host, &format!("{UNLIMITED} --interface eth0")).synchronised(5);
    let worker = thread_named(&server, "xdp-");
    // A thread under a debugger can be stopped by itself.
    ptrace::seize(worker, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(worker).unwrap();
    nix::sys::wait::waitpid(worker, Some(nix::sys::wait::WaitPidFlag::__WALL)).unwrap();
    wait_until("the sockets answer", 6, || is_answered(&client, SERVER));
    wait_until("the alarm is raised", 2, || has_xdp_alarm(&server));
    assert!(udp_datagrams(&host) > 0);
    ptrace::detach(worker, None).unwrap();

    server.process.await_log("queue 0 is not drained", 5);
    wait_until("the alarm ends", 15, || !has_xdp_alarm(&server));
    assert!(are_all_answered_by_xdp(&host, &client, SERVER));
}

#[test]
fn one_interface_can_vanish_and_return_while_another_loses_no_request() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let other = second_link(&host);
    let flags = format!("{UNLIMITED} --interface eth0 --interface eth1");
    // On one core, so that the two share a worker.
    let line = format!("taskset -c 0 {}", Server::command_line(&flags));
    let server = Server::launch(&host, &line).synchronised(5);
    let wait_while_asking = |what: &str, is_done: &dyn Fn() -> bool| {
        wait_until(what, 15, || {
            assert!(are_all_answered_by_xdp(&host, &other, SECOND_SERVER));
            is_done()
        });
    };
    host.ip("link delete eth0");
    wait_while_asking("the alarm is raised", &|| has_xdp_alarm(&server));
    host.link("eth0", &client, "eth0", 2);
    host.ip(&format!("address add {SERVER}/24 dev eth0"));
    client.ip(&format!("address add {CLIENT}/24 dev eth0"));
    wait_while_asking("its successor is served", &|| {
        server.number("/interfaces/0/queues") == 2.0 && !has_xdp_alarm(&server)
    });
    assert!(are_all_answered_by_xdp(&host, &client, SERVER));
}

#[test]
fn a_full_address_table_on_one_interface_leaves_no_stale_address_on_the_next() {
    on_test_hosts!();
    let (host, _client) = Host::pair(1);
    let other = second_link(&host);
    let addresses: String = (0..1100)
        .map(|n| format!("address add 10.1.{}.{}/32 dev lo\n", n / 250, n % 250 + 1))
        .collect();
    host.ip(&format!("-batch {}", host.write("addresses", addresses)));
    let flags = format!("{UNLIMITED} --interface eth0 --interface eth1");
    let server = Server::start(&host, &flags).synchronised(5);
    await_reason(&server, "copy", "more addresses than XDP's table holds");
    other.ip("route add 10.1.0.0/16 via 198.51.100.1");
    let served: Vec<_> = (1..=8).map(|n| format!("10.1.0.{n}")).collect();
    assert!(served.iter().all(|address| is_answered(&other, address)));
    for address in &served {
        host.ip(&format!("address del {address}/32 dev lo"));
    }
    wait_until("the addresses are given up", 20, || {
        !is_answered(&other, &served[0]) && !is_answered(&other, &served[7])
    });
}
