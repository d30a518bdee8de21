//! Privileges, signals and the service manager.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::clients::{exchange, query, request, socket};
use crate::support::eventually;
use crate::support::host::{Host, SERVER};
use crate::support::process::{Process, program};
use crate::support::server::Server;

const UNIT: &str = include_str!("../../deploy/tockd.service");

/// Each thread's name, with the named field of its status.
fn threads(process: &Process, field: &str) -> Vec<(String, String)> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let statuses =
        tasks.map(|task| fs::read_to_string(task.unwrap().path().join("status")).unwrap());
    let value = |status: &str, name: &str| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .trim()
            .to_owned()
    };
    statuses
        .map(|status| (value(&status, "Name:"), value(&status, field)))
        .collect()
}

#[test]
fn root_is_given_up_and_only_the_supervisor_keeps_what_xdp_needs() {
    on_test_hosts!();
    const BPF_NET_RAW_AND_IPC_LOCK: u64 = 1 << 39 | 1 << 13 | 1 << 14;
    for (flags, kept) in [("", 0), ("--interface eth0", BPF_NET_RAW_AND_IPC_LOCK)] {
        let (host, _client) = Host::pair(1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        assert!(
            threads(&server.process, "Uid:")
                .iter()
                .all(|(_, ids)| !ids.split('\t').any(|id| id == "0"))
        );
        assert!(
            threads(&server.process, "Seccomp:")
                .iter()
                .all(|(_, mode)| mode == "2")
        );
        for (name, capabilities) in threads(&server.process, "CapPrm:") {
            assert_eq!(
                u64::from_str_radix(&capabilities, 16).unwrap(),
                if name == "tockd" { kept } else { 0 },
                "{name}"
            );
        }
        let pinned = threads(&server.process, "Cpus_allowed_list:");
        assert!(
            pinned
                .iter()
                .filter_map(|(name, cores)| Some((
                    name.strip_prefix("socket-").or(name.strip_prefix("xdp-"))?,
                    cores
                )))
                .all(|(core, cores)| core == cores)
        );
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

    let granted = UNIT
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="))
        .unwrap();
    // No test host may have the right to set the clock.
    let granted = granted
        .replace(" CAP_SYS_TIME", "")
        .to_lowercase()
        .replace("cap_", "+")
        .replace(' ', ",");
    let manager = UnixDatagram::bind(host.folder().join("notify")).unwrap();
    manager
        .set_read_timeout(Some(Duration::from_secs(5)))
        .unwrap();
    host.run("chown -R nobody .").success();
    let mut server = Server::launch(
        &host,
        &format!(
            "env NOTIFY_SOCKET=notify setpriv --reuid nobody --regid nogroup --clear-groups --no-new-privs --inh-caps -all,{granted} \
             --ambient-caps {granted} --bounding-set -all,{granted} ./{} --source local --interface eth0 --set xdp.answer_in_kernel=true --set drain=2",
            Server::command_line("")
        ),
    );
    let hears = |wanted: &str| {
        let mut message = [0; 512];
        eventually(wanted, 10, || {
            manager
                .recv(&mut message)
                .ok()
                .filter(|&length| message[..length].starts_with(wanted.as_bytes()))
        });
    };
    ["READY=1", "WATCHDOG=1"].into_iter().for_each(hears);
    assert!(query(&client, SERVER).is_some() && server.number("/traffic/paths/socket") == 0.0);
    server.process.signal(Signal::SIGHUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(hears);
    server.process.signal(Signal::SIGTERM);
    hears("STOPPING=1");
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
    let tasks = fs::read_dir(format!("/proc/{}/task", server.process.id()))
        .unwrap()
        .map(|task| task.unwrap());
    let timekeeper = tasks
        .into_iter()
        .find(|task| fs::read_to_string(task.path().join("comm")).unwrap() == "timekeeper\n")
        .unwrap();
    let id = nix::unistd::Pid::from_raw(timekeeper.file_name().to_str().unwrap().parse().unwrap());
    // A thread under a debugger can be stopped by itself. The debugger lets go when its own thread ends.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            nix::sys::ptrace::seize(id, nix::sys::ptrace::Options::empty())
                .and_then(|()| nix::sys::ptrace::interrupt(id))
                .unwrap();
            let socket = socket(&client, "0.0.0.0:0", "192.0.2.1:123");
            eventually("replies say unsynchronised", 8, || {
                exchange(&socket, &request(0x23)).filter(|reply| reply[0] >> 6 == 3)
            });
            assert_eq!(server.get("/healthz").0, 503);
            server
                .process
                .await_log("the timekeeper thread has been stuck", 30);
        });
    });
    assert_eq!(server.process.wait(5).code(), Some(1));
}
