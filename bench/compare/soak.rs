//! Each mode at full load for a long time, locked to a simulated receiver on the same core.

use std::time::Duration;

use crate::contenders::{Kind, ON_CORE_0, TOCKD};
use crate::support::host::{CROWD, Host, SERVER};
use crate::support::server::{Server, simulator};

/// Memory is compared from this far into the run.
const SETTLED_SHARE: f64 = 0.1;

pub fn run(seconds: u32) {
    println!(
        "| {seconds} s at full load | Replies | Invalid | Lost | Ring faults | Seconds out of lock | Memory after a tenth | At the end |\n|---|--:|--:|--:|--:|--:|--:|--:|"
    );
    for contender in TOCKD {
        let (Kind::Tockd(flags), (host, client)) = (contender.kind, Host::pair(1)) else {
            continue;
        };
        let (_receiver, source) = simulator(&host, "--pps pps.sock --jitter 1us");
        let server = Server::launch(
            &host,
            &format!(
                "{ON_CORE_0} {}",
                Server::command_line(&format!("--source {source} {flags}"))
            ),
        )
        .synchronised(20);
        let line = format!(
            "{ON_CORE_0} tockd-load {SERVER} --json --interface eth0 --closed-loop 64 --from {CROWD} --duration {seconds}"
        );
        let (mut memory, mut unlocked) = (Vec::new(), 0);
        let result = std::thread::scope(|scope| {
            let load = scope.spawn(|| client.run(&line).json());
            while !load.is_finished() {
                std::thread::sleep(Duration::from_secs(1));
                memory
                    .push(server.process.attribute("VmRSS").parse::<f64>().unwrap() * 1024.0 / 1e6);
                unlocked += u32::from(server.status()["clock"]["state"] != "locked");
            }
            load.join().unwrap()
        });
        std::thread::sleep(Duration::from_secs(1));
        let faults: f64 = ["dropped", "invalid_descriptors", "frames_sending"]
            .iter()
            .map(|name| server.number(&format!("/interfaces/0/{name}")))
            .sum();
        let invalid =
            result["invalid"].as_u64().unwrap() + result["unsynchronised"].as_u64().unwrap();
        let (settled, last) = (
            memory[(memory.len() as f64 * SETTLED_SHARE) as usize],
            memory[memory.len() - 1],
        );
        println!(
            "| {} | {} | {invalid} | {} | {faults} | {unlocked} | {settled:.2} MB | {last:.2} MB |",
            contender.name, result["replies"], result["lost"]
        );
    }
}
