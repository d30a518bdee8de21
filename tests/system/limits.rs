//! Floods, access rules and reloads, on every path.

use nix::sys::signal::Signal;

use crate::clients::{PATHS, query};
use crate::gate::despite_stalls;
use crate::support::host::{CLIENT, CROWD, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::{Server, number_at};
use crate::support::wait_until;

/// The flood's rate is below what even an unoptimised build can answer.
const FLOOD: &str = "--rate 20000";
const ORDINARY_CLIENTS: &str = "--rate 1000 --from 198.18.0.0/24";

#[test]
fn an_ordinary_client_is_answered_through_a_flood_and_through_a_crowd() {
    on_test_hosts!(alone);
    for (path, flags) in PATHS {
        let (host, client) = Host::pair(1);
        client.ip("route add local 198.18.0.0/24 dev lo");
        host.ip(&format!("route add 198.18.0.0/24 via {CLIENT}"));
        let server = Server::start(&host, &format!("--source local {flags}")).synchronised(5);
        let log = server.process.await_log("locked", 5) + &server.process.log();
        for (from, expected_share) in [("10.64.0.1", 0.10..0.16), (CROWD, 0.99..1.01)] {
            let is_fair = despite_stalls(|| {
                let load = |flags: &str| {
                    let line = format!("tockd-load {SERVER} --json --duration 3 {flags}");
                    client.run(&line).json()
                };
                let (flood, ordinary) = std::thread::scope(|scope| {
                    let flood = scope.spawn(|| load(&format!("{FLOOD} --from {from}")));
                    let ordinary = load(ORDINARY_CLIENTS);
                    (flood.join().unwrap(), ordinary)
                });
                let share = 1.0 - number_at(&flood, "/loss");
                println!(
                    "{path}, from {from}: the flood got {:.2}%, \
                     and ordinary clients lost {} of {}",
                    100.0 * share,
                    ordinary["lost"],
                    ordinary["sent"]
                );
                assert!(flood["invalid"] == 0 && flood["kisses"] == 0 && ordinary["invalid"] == 0);
                expected_share.contains(&share) && number_at(&ordinary, "/loss") <= 0.001
            });
            assert!(is_fair);
        }
        assert!(
            log.ends_with(&server.process.log()),
            "no packet may cause a line"
        );
        assert!(server.number("/traffic/outcomes/limited") > 0.0);
        assert!(server.number("/traffic/clients") > 30_000.0);
    }
}

#[test]
fn a_reload_changes_the_rules_drops_nothing_and_survives_a_bad_file() {
    on_test_hosts!();
    for (_, flags) in PATHS {
        let (host, client) = Host::pair(1);
        let settings = "source = 'local'\nclock.leap_file = ''\nkeys.file = 'keys'\n";
        host.write("tockd.toml", settings);
        let keys = host.write("keys", "1 MD5 one");
        let server = Server::start(&host, &format!("--config tockd.toml {flags}")).synchronised(5);
        let reload = |text: &str, expected: &str| {
            host.write("tockd.toml", text);
            server.process.signal(Signal::SIGHUP);
            server.process.await_log(expected, 5)
        };
        let mut steady = Process::start(client.command(&format!(
            "tockd-load {SERVER} --rate 500 --duration 3 --from {CROWD}"
        )));
        wait_until("the load begins", 5, || {
            server.number("/traffic/replies") > 0.0
        });

        host.write("keys", "1 MD5 one\n2 SHA1 two");
        assert!(
            reload(
                &format!("{settings}drain = 0\nclock.step = 1"),
                "need a restart"
            )
            .ends_with("clock.step")
        );
        server.process.await_log("reloaded", 5);
        assert!(query(&client, &format!("{SERVER} --key 2 --key-file {keys}")).is_some());
        reload(
            &format!("{settings}access.deny = '{CLIENT}'\nlimit.burst = 'many'"),
            "keeping the old settings: tockd.toml: line 5",
        );
        reload("", "keeping the old settings: the file names no source");
        assert!(query(&client, SERVER).is_some());
        reload(&format!("{settings}access.deny = '{CLIENT}'"), "reloaded");
        wait_until("it is denied", 5, || query(&client, SERVER).is_none());
        assert!(
            steady.wait(10).success() && steady.log().contains("lost        0 "),
            "{}",
            steady.log()
        );
    }
}
