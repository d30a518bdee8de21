//! The list of senders, reloads, and upstream servers that fail.

use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::clients::{PATHS, query};
use crate::support::host::{CLIENT, CROWD, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::{Server, number_at};
use crate::support::{eventually, peers, wait_until};

fn has_alarm(server: &Server, kind: &str) -> bool {
    let line = format!("tockd_alarm{{kind=\"{kind}\"}} 1");
    server.page("/metrics").contains(&line)
}

#[test]
fn a_heavy_sender_stands_out_of_a_crowd_on_every_path() {
    on_test_hosts!();
    for (path, flags) in PATHS {
        let (host, client) = Host::pair(1);
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        let load = |flags: &str| format!("tockd-load {SERVER} --duration 2 {flags}");
        let mut crowd =
            Process::start(client.command(&load(&format!("--rate 2000 --from {CROWD}"))));
        client.run(&load("--rate 500"));
        crowd.wait(10);
        let heaviest = eventually(path, 5, || {
            let list = host.run("tockd clients --json").json();
            Some(list["clients"][0].clone()).filter(|first| first["requests"].as_u64() > Some(600))
        });
        assert_eq!(heaviest["address"], CLIENT);
        let requests = number_at(&heaviest, "/requests");
        assert!(
            requests < 1500.0 && number_at(&heaviest, "/limited") > requests / 2.0,
            "{heaviest}"
        );
        assert!(!(server.page("/metrics") + &server.process.log()).contains(CLIENT));
    }
}

#[test]
fn the_list_goes_only_to_direct_local_requests_unless_a_setting_says_otherwise() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let status = |from: &Host, to: &str, headers: &str| {
        let mut stream = from.within(|| TcpStream::connect((to, 9123))).unwrap();
        write!(stream, "GET /clients.json HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response[9..12].parse::<u16>().unwrap()
    };
    for (setting, local, other) in [
        ("local", 200, 403),
        ("everyone", 200, 200),
        ("off", 404, 404),
    ] {
        let flags = format!("--source local --metrics 0.0.0.0:9123 --set clients.list={setting}");
        let _server = Server::start(&host, &flags).synchronised(5);
        assert_eq!(status(&host, "127.0.0.1", "Host: localhost:9123"), local);
        assert_eq!(status(&host, "127.0.0.1", "Host: rebound.example"), other);
        assert_eq!(
            status(&host, "127.0.0.1", "X-Forwarded-For: 192.0.2.9"),
            other
        );
        assert_eq!(status(&client, SERVER, "Host: localhost"), other);
    }
}

#[test]
fn a_reload_adds_and_removes_servers_and_a_bad_one_changes_nothing() {
    on_test_hosts!();
    let (upstream, host) = Host::pair(1);
    let chrony = peers::chronyd(&upstream, "", "local stratum 3\nallow");
    let lone = "source = ['local,watch']";
    let with_server =
        format!("source = ['local,watch', 'ntp:{SERVER},minpoll=0,maxpoll=0,pool=2']");
    host.write("t.toml", "source = ['local,watch', 'ntp:127.0.0.1:9']");
    let server = Server::start(&host, "--config t.toml");
    let reload = |text: &str| {
        host.write("t.toml", text);
        server.process.signal(Signal::SIGHUP);
    };
    let count = || server.status()["sources"].as_array().unwrap().len();

    reload(&with_server);
    wait_until("the new server is followed", 20, || server.health() == 200);
    assert_eq!(count(), 3);
    for bad in [
        lone,
        &format!("{with_server}\naccess.deny = ['0.0.0.0/0']\nkeys.file = 'none'"),
    ] {
        reload(bad);
        wait_until("it is refused", 5, || has_alarm(&server, "reload"));
        assert!(count() == 3 && query(&upstream, CLIENT).is_some());
        reload(&with_server);
        wait_until("the alarm ends", 5, || !has_alarm(&server, "reload"));
    }

    // The pool's second member has no address, which is no fault however long it lasts.
    std::thread::sleep(std::time::Duration::from_secs(31));
    assert!(!has_alarm(&server, "source"));
    drop(chrony);
    wait_until("the dead server is noticed", 40, || {
        has_alarm(&server, "source")
    });
    assert!(
        server
            .process
            .log()
            .contains(&format!("nothing is listening on {SERVER}"))
    );
}

#[test]
fn the_server_ends_if_its_opener_does() {
    on_test_hosts!();
    let host = Host::new();
    host.write("t.toml", "source = ['local']");
    let mut server = Server::start(&host, "--config t.toml").synchronised(5);
    let id = server.process.id();
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
    kill(
        Pid::from_raw(children.trim().parse().unwrap()),
        Signal::SIGKILL,
    )
    .unwrap();
    assert!(!server.process.wait(10).success());
    assert!(server.process.log().contains("opener"));
}
