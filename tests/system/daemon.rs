//! Privileges, signals and the service manager.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::clients::{V4_CLIENT_MODE, exchange, query, request, socket};
use crate::support::eventually;
use crate::support::host::{Host, SERVER};
use crate::support::process::{Process, program, status_field};
use crate::support::server::Server;

const UNIT: &str = include_str!("../../deploy/tockd.service");

/// The text of each thread's `/proc/PID/task/TID/status`.
fn thread_statuses(process: &Process) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    tasks
        .map(|task| fs::read_to_string(task.unwrap().path().join("status")).unwrap())
        .collect()
}

fn thread_id(process: &Process, name: &str) -> Pid {
    let statuses = thread_statuses(process);
    let status = statuses
        .iter()
        .find(|status| status_field(status, "Name") == name);
    Pid::from_raw(status_field(status.unwrap(), "Pid").parse().unwrap())
}

#[test]
fn root_is_given_up_and_only_the_supervisor_keeps_what_xdp_needs() {
    on_test_hosts!();
    const CAP_NET_RAW: u64 = 1 << 13;
    const CAP_IPC_LOCK: u64 = 1 << 14;
    const CAP_BPF: u64 = 1 << 39;
    const SECCOMP_FILTER_MODE: &str = "2";
    let for_xdp = CAP_BPF | CAP_NET_RAW | CAP_IPC_LOCK;
    for (flags, kept) in [("", 0), ("--interface eth0", for_xdp)] {
        let (host, _client) = Host::pair(1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        for status in thread_statuses(&server.process) {
            let field = |name| status_field(&status, name);
            let name = field("Name");
            assert!(field("Uid").split('\t').all(|id| id != "0"), "{name}");
            assert_eq!(field("Seccomp"), SECCOMP_FILTER_MODE, "{name}");
            let permitted = u64::from_str_radix(field("CapPrm"), 16).unwrap();
            assert_eq!(permitted, if name == "tockd" { kept } else { 0 }, "{name}");
            // A worker is named for the core that it is pinned to.
            if let Some(core) = name.strip_prefix("socket-").or(name.strip_prefix("xdp-")) {
                assert_eq!(field("Cpus_allowed_list"), core);
            }
        }
    }
}

#[test]
fn the_unit_verifies_and_its_capabilities_and_notifications_are_enough() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let copy = host.folder().join("tockd");
    fs::copy(program("tockd"), &copy).unwrap();
    host.write(
        "tockd.service",
        UNIT.replace("/usr/bin/tockd", copy.to_str().unwrap()),
    );
    host.run("chmod 644 tockd.service").success();
    let verdict = host.run("systemd-analyze verify --man=no ./tockd.service");
    assert!(
        verdict.is_success && !verdict.err.contains("tockd"),
        "{verdict:?}"
    );

    // No test host may have the right to set the clock.
    let granted: Vec<_> = UNIT
        .lines()
        .filter_map(|line| line.strip_prefix("CapabilityBoundingSet="))
        .flat_map(str::split_whitespace)
        .filter(|name| *name != "CAP_SYS_TIME")
        .map(|name| name.to_lowercase().replace("cap_", "+"))
        .collect();
    let granted = granted.join(",");
    let manager = UnixDatagram::bind(host.folder().join("notify")).unwrap();
    manager
        .set_read_timeout(Some(Duration::from_secs(5)))
        .unwrap();
    host.run("chmod 777 . notify").success();
    let mut server = Server::launch(
        &host,
        &format!(
            "env NOTIFY_SOCKET=notify setpriv --no-new-privs \
             --bounding-set -all,{granted} ./{} --source local \
             --interface eth0 --set xdp.answer_in_kernel=true --set drain=2",
            Server::command_line("")
        ),
    );
    let await_notification = |wanted: &str| {
        let mut message = [0; 512];
        eventually(wanted, 10, || {
            manager
                .recv(&mut message)
                .ok()
                .filter(|&length| message[..length].starts_with(wanted.as_bytes()))
        });
    };
    await_notification("READY=1");
    await_notification("WATCHDOG=1");
    assert!(query(&client, SERVER).is_some());
    assert_eq!(server.number("/traffic/paths/socket"), 0.0);
    server.process.signal(Signal::SIGHUP);
    await_notification("RELOADING=1");
    await_notification("READY=1");
    server.process.signal(Signal::SIGTERM);
    await_notification("STOPPING=1");
    drop(manager);
    assert!(
        server.get("/healthz") == (503, "stopping\n".into()) && query(&client, SERVER).is_some()
    );
    assert!(server.process.wait(5).success());
}

#[test]
fn a_stuck_timekeeper_stops_vouching_and_then_ends_the_process() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let mut server = Server::start(
        &host,
        "--source local --interface eth0 --set xdp.answer_in_kernel=true",
    )
    .synchronised(5);
    let timekeeper = thread_id(&server.process, "timekeeper");
    // ptrace can stop a single thread. It lets go when the tracing thread ends.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            ptrace::seize(timekeeper, ptrace::Options::empty()).unwrap();
            ptrace::interrupt(timekeeper).unwrap();
            let socket = socket(&client, "0.0.0.0:0", "192.0.2.1:123");
            eventually("replies say unsynchronised", 8, || {
                exchange(&socket, &request(V4_CLIENT_MODE)).filter(|reply| reply[0] >> 6 == 3)
            });
            assert_eq!(server.health(), 503);
            server
                .process
                .await_log("the timekeeper thread has been stuck", 30);
        });
    });
    assert_eq!(server.process.wait(5).code(), Some(1));
}
