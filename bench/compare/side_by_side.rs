//! Two servers in their closed loops at once on one core, by replies for each second of it that they get.
//!
//! The machine's speed changes by tens of percent from one second to the next. Here each change
//! touches both alike, so this tells apart rates that are too close for runs in turn.

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::contenders::{CHRONY, Contender, ECHO, Running, TOCKD};

const SECONDS: f64 = 3.0;
/// Where a server's memory happens to lie moves its rate by a few percent, so each round starts both afresh.
const PAIRS: [([Contender; 2], usize); 3] = [
    ([TOCKD[1], ECHO], 40),
    ([TOCKD[0], CHRONY], 8),
    ([ECHO, ECHO], 16),
];

struct Lap {
    replies: f64,
    invalid: u64,
    /// Of all the server's threads, with the kernel's work on their behalf.
    busy_seconds: f64,
}

pub fn run(only: &str) {
    println!(
        "\n| Side by side | Against | Rounds | Ratio | Standard error | Core accounted for | Invalid |\n|---|---|--:|--:|--:|--:|--:|"
    );
    for (pair, rounds) in PAIRS
        .into_iter()
        .filter(|(pair, _)| pair.iter().any(|one| one.is_among(only)))
    {
        let (mut logs, mut invalid, mut busy_seconds) = (Vec::new(), 0, 0.0);
        for round in 0..rounds {
            // Each in turn is the first to start.
            let mut order = pair;
            order.rotate_left(round % 2);
            let mut laps = race(order);
            laps.rotate_left(round % 2);
            invalid += laps[0].invalid + laps[1].invalid;
            busy_seconds += laps[0].busy_seconds + laps[1].busy_seconds;
            let [ours, theirs] = laps.map(|lap| lap.replies / lap.busy_seconds);
            logs.push((ours / theirs).ln());
        }
        let count = rounds as f64;
        let mean = logs.iter().sum::<f64>() / count;
        let spread = (logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>()
            / (count * (count - 1.0)))
            .sqrt();
        let (ratio, error) = (mean.exp(), mean.exp() * spread);
        // Far below 100%, other work ran or the kernel books softirqs apart, and the ratio is void.
        let percent = 100.0 * busy_seconds / (count * SECONDS);
        println!(
            "| {} | {} | {rounds} | {ratio:.3} | {error:.3} | {percent:.0}% | {invalid} |",
            pair[0].name, pair[1].name
        );
    }
}

fn race(pair: [Contender; 2]) -> [Lap; 2] {
    let servers = pair.map(|contender| Running::start(contender).unwrap());
    std::thread::scope(|scope| {
        servers
            .each_ref()
            .map(|server| scope.spawn(|| lap(server)))
            .map(|lap| lap.join().unwrap())
    })
}

fn lap(server: &Running) -> Lap {
    let clock = clock_getcpuclockid(Pid::from_raw(server.process.id() as i32)).unwrap();
    let before = clock.now().unwrap();
    let result = server.load(
        0,
        &format!("--interface eth0 --closed-loop 64 --duration {SECONDS}"),
    );
    Lap {
        replies: result["replies"].as_f64().unwrap(),
        invalid: result["invalid"].as_u64().unwrap() + result["unsynchronised"].as_u64().unwrap(),
        busy_seconds: std::time::Duration::from(clock.now().unwrap() - before).as_secs_f64(),
    }
}
