//! Receivers on real ptys, sockets and shared memory.

use std::fs;
use std::net::TcpListener;

use nix::sys::signal::Signal;

use crate::clients::{assert_bound_holds, assert_offset};
use crate::support::host::Host;
use crate::support::process::Process;
use crate::support::server::{Server, number_at, simulator};
use crate::support::wait_until;

/// How many seconds the simulated receivers are ahead of the host's clock.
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
                // The first bound rests on a few samples, which a busy machine can delay. So the
                // bound must hold from the first answer on, but has a little time to narrow.
                wait_until(
                    &format!("{flags}: a bound under {largest_bound} s"),
                    15,
                    || {
                        let answer = assert_bound_holds(&host, "127.0.0.1", AHEAD);
                        println!("{flags}: the bound is {} s", answer["bound"]);
                        number_at(&answer, "/bound") < largest_bound
                    },
                );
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
    wait_until("the signal is found", 40, || {
        let status = server.status();
        let problem = status["sources"][0]["problem"].as_str();
        problem.is_some_and(|problem| problem.contains("collecting frames"))
    });
}

#[test]
fn real_gpsd_feeds_the_shm_source() {
    on_test_hosts!();
    let host = Host::new();
    let (_receiver, _) = simulator(&host, &format!("--link tty --offset {AHEAD}"));
    let server = Server::start(&host, "--source shm:0");
    // gpsd passes on no time from a pty, so it gets the same bytes over TCP.
    let listener = host.within(|| TcpListener::bind("127.0.0.1:4000")).unwrap();
    let mut tty = fs::File::open(host.folder().join("tty")).unwrap();
    std::thread::spawn(move || std::io::copy(&mut tty, &mut listener.accept()?.0));
    let _gpsd = Process::start(host.command("gpsd -N -n -b tcp://127.0.0.1:4000"));
    let _server = server.synchronised(30);
    let answer = assert_offset(&host, "127.0.0.1", AHEAD, 1.5);
    assert!((number_at(&answer, "/offset") - AHEAD).abs() < 0.3);
}

#[test]
fn an_unplugged_device_is_reopened_without_root() {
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
    wait_until("it locks again", 20, || {
        server.status()["clock"]["state"] == "locked"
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
    wait_until("the Allan deviation is shown", 30, || {
        host.run("tockd status").success().contains("at 4 s")
    });
    server.process.signal(Signal::SIGTERM);
    assert!(server.process.wait(5).success());

    let trace = fs::read_to_string(host.folder().join("night.trace")).unwrap();
    assert!(trace.starts_with("trace 1\n") && trace.contains("set clock.earliest=2026-01-01\n"));
    let answers = host.run("tockd replay night.trace").success();
    let last = answers.lines().last().unwrap();
    let fields: Vec<i64> = last
        .split(' ')
        .map(|field| field.parse().unwrap())
        .collect();
    let [raw, time, bound, leap, stratum] = fields[..] else {
        panic!("not an answer: {last}");
    };
    let host_time_prefix = format!("{raw} system ");
    let host_time = trace
        .lines()
        .find_map(|line| line.strip_prefix(&host_time_prefix));
    let true_time = host_time.unwrap().parse::<i64>().unwrap() + (AHEAD * 1e9) as i64;
    assert!(leap == 0 && stratum == 1, "{last}");
    assert!((time - true_time).abs() < bound, "{last}");

    let server = Server::start(&host, &flags).synchronised(15);
    let second_trace = fs::read_to_string(host.folder().join("night.trace.1")).unwrap();
    assert!(second_trace.contains(" frequency "));
    assert!(!server.process.log().contains("damaged"));
}
