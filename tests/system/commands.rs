//! `decode`, `replay`, `check` and `demo`, and what a mistake on the command line gets.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::clients::query;
use crate::needs;
use crate::support::host::Host;
use crate::support::process::{Process, Run, program};
use crate::support::server::{Server, simulator};

fn tockd(arguments: &[&str]) -> Run {
    Run::of(Command::new(program("tockd")).args(arguments))
}

#[test]
fn the_accuracy_scenarios_hold() {
    let Some(folder) = needs::captures() else {
        return;
    };
    let scorer = folder.join("scenarios.py");
    let run = Run::of(Command::new("python3").arg(scorer).arg(program("tockd")));
    println!("{}", run.success());
}

#[test]
fn real_recordings_are_kept_as_well_as_the_manual_says() {
    let Some(folder) = needs::captures() else {
        return;
    };
    for scorer in ["recordings-precise.py", "recordings-pc.py"] {
        let mut command = Command::new("python3");
        command
            .arg(folder.join("cases/timekeeping").join(scorer))
            .env("PYTHONPATH", folder.join("cases/lib"))
            .env("TOCKD", program("tockd"));
        println!("{}", Run::of(&mut command).success());
    }
}

#[test]
fn a_trace_replays_alike_each_time_and_a_bad_one_names_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let replay = |text: &str| {
        fs::write(&file, text).unwrap();
        tockd(&["replay", file.path().to_str().unwrap()])
    };
    let flags = "--trace --duration 30 --format mixed --jitter 1us";
    let trace = Run::of(Command::new(program("tockd-sim")).args(flags.split(' '))).success();
    let answers = replay(&trace).success();
    assert_eq!(answers, replay(&trace.replace('\n', "\r\n")).success());
    assert_eq!(answers.lines().count(), 30);
    // Each answer ends with its leap indicator and stratum.
    assert!(answers.lines().next().unwrap().ends_with(" 3 0"));
    assert!(answers.ends_with(" 0 1\n"));
    for (text, error) in [
        (
            "source local\n5 query\n4 query",
            "line 3: time goes backwards",
        ),
        ("source local\n5 pulse 1", "line 2: there is no source 1"),
        ("source local\n5 serial 0 xyz", "line 2: the bytes must be"),
        ("trace 2", "needs a newer tockd"),
        ("", "is empty"),
    ] {
        let run = replay(text);
        assert!(!run.is_success && run.err.contains(error), "{run:?}");
    }
}

#[test]
fn a_mistake_gets_one_line_with_its_mend() {
    on_test_hosts!();
    let (host, _client) = Host::pair(1);
    let _other_daemon = host.within(|| UdpSocket::bind("0.0.0.0:1123")).unwrap();
    host.write(
        "typo.toml",
        "source = 'local'\n[clock]\ndiscipine = 'ntp'\n",
    );
    host.write("huge.toml", vec![b'#'; 2 << 20]);
    let without = |capabilities: &str, flags: &str| {
        format!(
            "setpriv --bounding-set {capabilities} {}",
            Server::command_line(flags)
        )
    };
    for (line, expected) in [
        (Server::command_line(""), "--source gps:/dev/ttyS0"),
        (
            Server::command_line("--config typo.toml"),
            "typo.toml: line 3: unknown key `discipine`, expected one of `discipline`",
        ),
        (
            Server::command_line("--config huge.toml"),
            "over the limit of 1 MiB",
        ),
        (
            Server::command_line("--source local --set limit.rate=0"),
            "limit.rate is 0; it must be from",
        ),
        (
            Server::command_line("--source gps:/dev/ttyNONE"),
            "/dev/ttyNONE: there is no such device",
        ),
        (
            Server::command_line("--source gps:/dev/null"),
            "is not a serial port",
        ),
        (
            Server::command_line("--source local --interface eth9"),
            "there is no interface eth9",
        ),
        (
            Server::command_line("--source local --listen 0.0.0.0:1123"),
            "the port is in use; stop",
        ),
        (
            Server::command_line(
                "--source local --interface eth0 --set timestamps.hardware=required",
            ),
            "eth0: the card has no PTP clock",
        ),
        (
            Server::command_line("--source shm:0 --set clock.steer_host=true"),
            "needs CAP_SYS_TIME",
        ),
        (
            without("-net_bind_service", "--source local"),
            "CAP_NET_BIND_SERVICE",
        ),
        (
            without("-bpf,-sys_admin", "--source local --interface eth0"),
            "needs CAP_BPF",
        ),
        ("tockd status".into(), "no server answers on 127.0.0.1:9123"),
        ("tockd query 127.0.0.1:9".into(), "nothing is listening"),
    ] {
        let run = host.run(&format!("timeout 20 {line}"));
        assert!(
            !run.is_success && run.err.lines().count() == 1 && run.err.contains(expected),
            "{line}: {run:?}"
        );
    }
}

#[test]
fn the_demo_locks_and_answers_without_root_and_is_never_called_gps() {
    on_test_hosts!();
    let host = Host::new();
    // The build folder may be closed to other users.
    fs::copy(program("tockd"), host.folder().join("demo")).unwrap();
    let mut demo = Process::start(
        host.command("setpriv --reuid nobody --regid nogroup --clear-groups ./demo demo"),
    );
    demo.await_log("tockd query 127.0.0.1:1123", 20);
    assert_eq!(
        query(&host, "127.0.0.1:1123").unwrap()["reference_id"],
        "SIM"
    );
    let shown = [
        host.run("tockd status").success(),
        host.run("tockd status --json").success(),
        demo.log(),
    ]
    .concat();
    assert!(
        shown.contains("Locked to a simulated receiver") && !shown.to_lowercase().contains("gps"),
        "{shown}"
    );
    demo.signal(Signal::SIGTERM);
    assert!(demo.wait(5).success());
}

#[test]
fn check_finds_a_receiver_and_prints_a_configuration_that_works() {
    on_test_hosts!();
    let (host, _client) = Host::pair(2);
    let (_receiver, _) = simulator(&host, "--link tty --baud 38400");
    let other_daemon = host.within(|| UdpSocket::bind("0.0.0.0:123")).unwrap();
    let run = host.run("tockd check --config /dev/null --device tty --print-config");
    for finding in [
        "tty: a gps receiver at 38400 baud",
        "eth0: receive queues: 2",
        "stop the other time daemon",
        "no hardware stamps",
    ] {
        assert!(run.err.contains(finding), "{run:?}");
    }
    drop(other_daemon);
    host.write("found.toml", run.success());
    assert_eq!(
        Server::start(&host, "--config found.toml")
            .synchronised(15)
            .number("/interfaces/0/queues"),
        2.0
    );
    assert!(
        !host
            .run("tockd check --config found.toml --source gps:/dev/ttyNONE")
            .is_success
    );
}

#[test]
fn check_translates_the_files_that_debian_ships() {
    if !crate::gate::has_peers() {
        return;
    }
    for (file, remark) in [
        (
            "usr/share/chrony/chrony.conf",
            "`makestep 1 3`: not carried over",
        ),
        ("etc/ntpsec/ntp.conf", "ntp.drift`: not carried over"),
    ] {
        let text = tockd(&[
            "check",
            "--translate",
            crate::support::peers::root().join(file).to_str().unwrap(),
        ])
        .success();
        assert!(
            text.contains(remark)
                && text.contains(".pool.ntp.org,pool=4")
                && !text.contains("needs mending"),
            "{text}"
        );
    }
}
