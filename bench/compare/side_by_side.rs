//! Two servers in their closed loops at once, on one core, which the scheduler shares evenly.
//!
//! The machine's speed changes by tens of percent from one second to the next. Here each change
//! touches both alike, so this tells apart rates that are too close for runs in turn.

use serde_json::Value;

use crate::contenders::{CHRONY, Contender, ECHO, Running, TOCKD};

const SECONDS: usize = 4;
/// Where a server's memory happens to lie moves its rate by a few percent, so each round starts both afresh.
const PAIRS: [([Contender; 2], usize); 3] = [([TOCKD[1], ECHO], 24), ([TOCKD[0], CHRONY], 8), ([ECHO, ECHO], 8)];

pub fn run(only: &str) {
    println!("\n| Side by side | Against | Rounds | Ratio | Standard error | Invalid |\n|---|---|--:|--:|--:|--:|");
    for (pair, rounds) in PAIRS.into_iter().filter(|(pair, _)| pair[0].is_among(only)) {
        let (mut ratios, mut invalid) = (Vec::new(), 0);
        for round in 0..rounds {
            // Each in turn is the first to start.
            let mut order = pair;
            order.rotate_left(round % 2);
            let mut results = race(order);
            results.rotate_left(round % 2);
            ratios.push(shared_rate(&results[0]) / shared_rate(&results[1]));
            invalid += results.iter().map(|result| result["invalid"].as_u64().unwrap()).sum::<u64>();
        }
        let count = rounds as f64;
        let mean = ratios.iter().sum::<f64>() / count;
        let error = (ratios.iter().map(|ratio| (ratio - mean).powi(2)).sum::<f64>() / (count * (count - 1.0))).sqrt();
        println!("| {} | {} | {rounds} | {mean:.3} | {error:.3} | {invalid} |", pair[0].name, pair[1].name);
    }
}

fn race(pair: [Contender; 2]) -> [Value; 2] {
    let servers = pair.map(|contender| Running::start(contender).unwrap());
    let flags = format!("--interface eth0 --closed-loop 64 --duration {SECONDS}");
    std::thread::scope(|scope| {
        servers.each_ref().map(|server| scope.spawn(|| server.load(0, &flags))).map(|load| load.join().unwrap())
    })
}

/// Leaves out the first and last seconds, in part of which one loop runs alone.
fn shared_rate(result: &Value) -> f64 {
    result["timeline"].as_array().unwrap()[1..SECONDS - 1]
        .iter()
        .map(|second| second["replies"].as_f64().unwrap())
        .sum()
}
