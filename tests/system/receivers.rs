//! Receivers on real ptys, sockets and shared memory.

use std::fs;
use std::net::TcpListener;

use nix::sys::signal::Signal;

use crate::clients::assert_offset;
use crate::support::eventually;
use crate::support::host::Host;
use crate::support::process::Process;
use crate::support::server::{Server, simulator};

const AHEAD: f64 = 4000.25;

#[test]
fn each_kind_of_receiver_locks_with_nothing_to_configure() {
    on_test_hosts!();
    let kinds = [
        (
            "--format nmea --hz 10 --talker GN --baud 4800 --width 0.1 --pps pps.sock",
            2e-3,
        ),
        (
            "--format ubx --baud 115200 --latency 0.6 --pps pps.sock",
            2e-3,
        ),
        ("--format mixed --hz 5 --pps pps.sock", 2e-3),
        ("--format spectracom0 --pps pps.sock", 2e-3),
        ("--format spectracom1 --pps pps.sock", 2e-3),
        ("--format spectracom2", 0.3),
        ("--format nmea", 1.2),
        ("--format shm", 2e-3),
        ("--format sock --pps pps.sock", 2e-3),
    ];
    std::thread::scope(|scope| {
        for (flags, largest_bound) in kinds {
            scope.spawn(move || {
                let host = Host::new();
                let (_receiver, source) =
                    simulator(&host, &format!("--offset {AHEAD} --jitter 1us {flags}"));
                let _server = Server::start(&host, &format!("--source {source}")).synchronised(15);
                assert_offset(&host, "127.0.0.1", AHEAD, largest_bound);
            });
        }
    });
}

#[test]
fn wwvb_edges_from_a_socket_are_recognised() {
    on_test_hosts!();
    let host = Host::new();
    let (_receiver, source) = simulator(&host, "--format wwvb --pps edges.sock");
    let server = Server::start(&host, &format!("--source {source}"));
    // A lock takes minutes, and is tested in simulated time.
    eventually("the signal is found", 40, || {
        server.status()["sources"][0]["problem"]
            .as_str()?
            .contains("collecting frames")
            .then_some(())
    });
}

#[test]
fn real_gpsd_feeds_the_shm_source() {
    on_test_hosts!();
    let host = Host::new();
    let (_receiver, _) = simulator(&host, &format!("--link tty --offset {AHEAD}"));
    let server = Server::start(&host, "--source shm:0");
    // gpsd passes on no time from a pty, so it gets the same bytes over TCP.
    let (listener, mut tty) = (
        host.within(|| TcpListener::bind("127.0.0.1:4000")).unwrap(),
        fs::File::open(host.folder().join("tty")).unwrap(),
    );
    std::thread::spawn(move || std::io::copy(&mut tty, &mut listener.accept()?.0));
    let _gpsd = Process::start(host.command("gpsd -N -n -b tcp://127.0.0.1:4000"));
    let _server = server.synchronised(30);
    assert!(
        (assert_offset(&host, "127.0.0.1", AHEAD, 1.5)["offset"]
            .as_f64()
            .unwrap()
            - AHEAD)
            .abs()
            < 0.3
    );
}

#[test]
fn receiver_report_9_an_unplugged_device_is_reopened_without_root() {
    on_test_hosts!();
    let host = Host::new();
    let flags = format!("--link tty --pps pps.sock --offset {AHEAD}");
    let (receiver, source) = simulator(&host, &flags);
    let server = Server::start(&host, &format!("--source {source}")).synchronised(15);
    assert_ne!(server.process.attribute("Uid"), "0");
    drop(receiver);
    server.process.await_log("unplugged", 5);
    server.process.await_log("holding over", 10);
    assert_offset(&host, "127.0.0.1", AHEAD, 0.01);
    let _receiver = simulator(&host, &flags);
    server.process.await_log("open again", 10);
    eventually("it locks again", 20, || {
        (server.status()["clock"]["state"] == "locked").then_some(())
    });
    assert_eq!(server.process.log().matches("unplugged").count(), 1);
}

#[test]
fn a_run_leaves_a_frequency_and_a_trace_that_replays() {
    on_test_hosts!();
    let host = Host::new();
    fs::create_dir(host.folder().join("state")).unwrap();
    host.write("state/frequency", "\0\0\0");
    let (_receiver, source) = simulator(
        &host,
        &format!("--pps pps.sock --offset {AHEAD} --jitter 1us"),
    );
    let flags = format!("--source {source} --record night.trace --set clock.earliest=2026-01-01");
    let mut server = Server::start(&host, &flags).synchronised(15);
    server
        .process
        .await_log("set aside as frequency.damaged", 1);
    eventually("the Allan deviation is shown", 30, || {
        host.run("tockd status")
            .success()
            .contains("at 4 s")
            .then_some(())
    });
    server.process.signal(Signal::SIGTERM);
    assert!(server.process.wait(5).success());

    let trace = fs::read_to_string(host.folder().join("night.trace")).unwrap();
    assert!(trace.starts_with("trace 1\n") && trace.contains("set clock.earliest=2026-01-01\n"));
    let answers = host.run("tockd replay night.trace").success();
    let last: Vec<i64> = answers
        .lines()
        .last()
        .unwrap()
        .split(' ')
        .map(|field| field.parse().unwrap())
        .collect();
    let host_time: i64 = trace
        .split(&format!("{} system ", last[0]))
        .nth(1)
        .unwrap()
        .lines()
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        last[3..] == [0, 1] && (last[1] - host_time - (AHEAD * 1e9) as i64).abs() < last[2],
        "{last:?}"
    );

    let server = Server::start(&host, &flags).synchronised(15);
    assert!(
        fs::read_to_string(host.folder().join("night.trace.1"))
            .unwrap()
            .contains(" frequency ")
            && !server.process.log().contains("damaged")
    );
}
