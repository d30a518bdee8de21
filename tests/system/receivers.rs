//! Receivers on real ptys, sockets and shared memory.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::Value;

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
    // The pty's number will go to another test, so the link must not outlive it.
    fs::remove_file(host.folder().join("tty")).unwrap();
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

fn alarm(server: &Server, kind: &str) -> Option<String> {
    let status = server.status();
    let alarms = status["alarms"].as_array().unwrap();
    let alarm = alarms.iter().find(|alarm| alarm["kind"] == kind)?;
    Some(alarm["text"].as_str().unwrap().into())
}

#[test]
fn a_receiver_that_is_absent_or_in_use_is_awaited_while_others_serve() {
    on_test_hosts!();
    let host = Host::new();
    let receiver = "--source gps:tty,pps=sock:pps.sock";
    assert!(
        host.run(&Server::command_line(receiver))
            .err
            .contains("no such file")
    );

    let (_other, other) = simulator(&host, "--format shm");
    // The server becomes another user, who must be able to see the link.
    fs::set_permissions(host.folder(), fs::Permissions::from_mode(0o755)).unwrap();
    let server = Server::start(&host, &format!("{receiver} --source {other}")).synchronised(20);
    assert!(alarm(&server, "source").unwrap().contains("no such file"));
    let _simulator = simulator(&host, "--link tty --pps pps.sock");
    wait_until("the receiver is used", 25, || {
        server.status()["sources"][0]["verdict"] != "waiting"
    });
    assert_eq!(alarm(&server, "source"), None);
    assert_eq!(server.process.log().matches("no such file").count(), 1);

    let second = "--source gps:tty --listen 127.0.0.1:1123 --metrics 127.0.0.1:9124";
    let refusal = host.run(&Server::command_line(second)).err;
    let holder = format!("in use by tockd (process {})", server.process.id());
    assert!(refusal.contains(&holder), "{refusal}");
}

#[test]
fn a_u_blox_is_polled_only_on_request_and_its_faults_raise_an_alarm() {
    on_test_hosts!();
    std::thread::scope(|scope| {
        for (option, jamming) in [("", Value::Null), (",ubx_poll", "warning".into())] {
            scope.spawn(move || {
                let host = Host::new();
                // In NMEA it tells of jamming only when it is polled.
                let (_receiver, source) =
                    simulator(&host, "--jamming 0:100 --antenna-short 12:100");
                let server = Server::start(&host, &format!("--source {source}{option}"));
                server.process.await_log("the antenna is shorted", 25);
                let health = &server.status()["sources"][0]["receiver"];
                assert_eq!(health["jamming"], jamming);
                assert!(alarm(&server, "receiver").is_some());
                assert!(host.run("tockd status").success().contains("10 seen"));
            });
        }
    });
}

#[test]
fn a_device_that_is_no_tty_is_read_and_its_dead_pulse_is_logged_once() {
    on_test_hosts!();
    let host = Host::new();
    let (_receiver, _) = simulator(&host, &format!("--link tty --offset {AHEAD}"));
    host.run("mkfifo gnss0").success();
    let server = Server::start(&host, "--source gps:gnss0,pps=sock:pps.sock");
    let _copy = Process::start(host.command("dd if=tty of=gnss0 bs=4096"));
    let server = server.synchronised(25);
    assert_bound_holds(&host, "127.0.0.1", AHEAD);
    server.process.await_log("check the PPS wiring", 5);
    assert!(alarm(&server, "source").unwrap().contains("PPS wiring"));
    assert_eq!(server.process.log().matches("PPS wiring").count(), 1);
}
