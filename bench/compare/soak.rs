//! Each mode at a full, mixed load for a long time, locked to a simulated receiver on the same
//! core.

use std::time::Duration;

use crate::contenders::{Kind, ON_CORE_0, TOCKD_MODES, bad_replies, megabytes};
use crate::support::host::{CROWD, Host, SERVER};
use crate::support::server::{Server, simulator};

/// Memory is compared from this far into the run.
const SETTLED_SHARE: f64 = 0.1;

pub fn run(seconds: u32) {
    println!(
        "| {seconds} s at full load | Replies | With NTS | Invalid | Lost | Ring faults | \
         Seconds out of lock | Memory after a tenth | Halfway | At the end |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    for contender in TOCKD_MODES {
        if let Kind::Tockd(flags) = contender.kind {
            soak(contender.name, flags, seconds);
        }
    }
}

fn soak(name: &str, flags: &str, seconds: u32) {
    let (host, client) = Host::pair(1);
    let (_receiver, source) = simulator(&host, "--pps pps.sock --jitter 1us");
    let [cert, key] = host.certificate(1);
    let nts = format!("--set nts.cert={cert} --set nts.key={key}");
    let serve = Server::command_line(&format!("--source {source} {flags} {nts}"));
    let server = Server::launch(&host, &format!("{ON_CORE_0} {serve}")).synchronised(20);
    let load = format!(
        "{ON_CORE_0} tockd-load {SERVER} --json --interface eth0 --closed-loop 64 \
         --mix --nts --trust {cert} --from {CROWD} --duration {seconds}"
    );

    let mut memory = Vec::new();
    let mut seconds_unlocked = 0;
    let result = std::thread::scope(|scope| {
        let load = scope.spawn(|| client.run(&load).json());
        while !load.is_finished() {
            std::thread::sleep(Duration::from_secs(1));
            memory.push(megabytes(&server.process, "VmRSS"));
            if server.status()["clock"]["state"] != "locked" {
                seconds_unlocked += 1;
            }
        }
        load.join().unwrap()
    });
    // The last frames need a moment to be sent and accounted for.
    std::thread::sleep(Duration::from_secs(1));

    let faults = if flags.contains("--interface") {
        ring_faults(&server).to_string()
    } else {
        "no rings".into()
    };
    println!(
        "| {name} | {} | {} | {} | {} | {faults} | {seconds_unlocked} | \
         {:.2} MB | {:.2} MB | {:.2} MB |",
        result["replies"],
        server.number("/traffic/features/nts"),
        bad_replies(&result),
        result["lost"],
        memory[(memory.len() as f64 * SETTLED_SHARE) as usize],
        memory[memory.len() / 2],
        memory.last().unwrap(),
    );
}

/// The frames that the AF_XDP rings dropped, refused or never gave back.
fn ring_faults(server: &Server) -> f64 {
    server.number("/interfaces/0/dropped")
        + server.number("/interfaces/0/invalid_descriptors")
        + server.number("/interfaces/0/frames_sending")
}
