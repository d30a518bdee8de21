//! Two servers in their closed loops at once on one core, compared by replies per CPU second.
//!
//! The machine's speed changes by tens of percent from one second to the next. Here each change
//! touches both alike, so this tells apart rates that are too close for runs in turn.

use crate::contenders::{
    CHRONY, CHRONY_NTS, Contender, ECHO, Load, Running, TOCKD_NTS, TOCKD_SOCKETS, TOCKD_XDP,
    failures,
};

const SECONDS: f64 = 3.0;

struct Comparison {
    subject: Contender,
    baseline: Contender,
    /// Where a server's memory happens to lie moves its rate by a few percent, so each round starts
    /// both servers afresh.
    rounds: usize,
}

const COMPARISONS: [Comparison; 5] = [
    Comparison {
        subject: TOCKD_XDP,
        baseline: ECHO,
        rounds: 24,
    },
    Comparison {
        subject: TOCKD_SOCKETS,
        baseline: CHRONY,
        rounds: 8,
    },
    Comparison {
        subject: TOCKD_NTS,
        baseline: CHRONY_NTS,
        rounds: 8,
    },
    Comparison {
        subject: TOCKD_XDP.under("tockd, AF_XDP, NTS with GCM-SIV", Load::Nts(30)),
        baseline: TOCKD_NTS,
        rounds: 24,
    },
    // A server against itself shows the method's own error.
    Comparison {
        subject: ECHO,
        baseline: ECHO,
        rounds: 8,
    },
];

/// One server's result in one round.
struct Lap {
    replies: f64,
    failed: u64,
    /// The CPU time of all the server's threads, with the kernel's work on their behalf.
    busy_seconds: f64,
}

impl Lap {
    fn rate(&self) -> f64 {
        self.replies / self.busy_seconds
    }
}

pub fn run(only: &str) {
    println!(
        "\n| Side by side | Against | Rounds | Ratio | Standard error | Core accounted for | \
         Failed |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    for comparison in COMPARISONS {
        if comparison.subject.is_among(only) || comparison.baseline.is_among(only) {
            compare(comparison);
        }
    }
}

fn compare(comparison: Comparison) {
    let Comparison {
        subject,
        baseline,
        rounds,
    } = comparison;
    let mut log_ratios = Vec::new();
    let mut failed = 0;
    let mut busy_seconds = 0.0;
    for round in 0..rounds {
        // The two take turns to be the first to start.
        let mut order = [subject, baseline];
        order.rotate_left(round % 2);
        let mut laps = race(order);
        laps.rotate_left(round % 2);
        let [subject_lap, baseline_lap] = laps;
        failed += subject_lap.failed + baseline_lap.failed;
        busy_seconds += subject_lap.busy_seconds + baseline_lap.busy_seconds;
        log_ratios.push((subject_lap.rate() / baseline_lap.rate()).ln());
    }
    let count = rounds as f64;
    let mean = log_ratios.iter().sum::<f64>() / count;
    let squares: f64 = log_ratios.iter().map(|log| (log - mean).powi(2)).sum();
    let ratio = mean.exp();
    let error = ratio * (squares / (count * (count - 1.0))).sqrt();
    // Far below 100%, other work ran or the kernel books softirqs apart, and the ratio is void.
    let percent = 100.0 * busy_seconds / (count * SECONDS);
    println!(
        "| {} | {} | {rounds} | {ratio:.3} | {error:.3} | {percent:.0}% | {failed} |",
        subject.name, baseline.name
    );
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
    let before = server.busy_seconds();
    let result = server.load(
        0,
        &format!("--interface eth0 --closed-loop 64 --duration {SECONDS}"),
    );
    Lap {
        replies: result["replies"].as_f64().unwrap(),
        failed: failures(&result),
        busy_seconds: server.busy_seconds() - before,
    }
}
