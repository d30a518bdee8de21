//! Replies a second on one core, in the closed loop.

use crate::contenders::{
    CHRONY, CHRONY_NTS, Contender, ECHO, KERNEL_ECHO, Kind, Load, Running, TOCKD_KERNEL,
    TOCKD_MODES, TOCKD_NTS, TOCKD_SOCKETS, TOCKD_XDP, failures, peak_megabytes,
};
use crate::median;
use crate::support::host::{CLIENT, SERVER};
use crate::support::server::number_at;

/// Where a server's memory happens to lie moves its rate by a few percent, so each is started
/// afresh this many times.
const STARTS: usize = 4;
/// The machine's speed changes from second to second, so the servers take many short turns.
const TURNS_PER_START: usize = 6;
const STRAIN_TURNS: usize = 5;
const CLOSED_LOOP: &str = "--interface eth0 --closed-loop 64 --duration 0.5";

#[derive(Default)]
struct Tally {
    rates: Vec<f64>,
    failed: u64,
    megabytes: f64,
}

impl Tally {
    fn mean_rate(&self) -> f64 {
        self.rates.iter().sum::<f64>() / self.rates.len() as f64
    }
}

pub fn run(only: &str) {
    let all = [
        CHRONY,
        Contender::new("NTPsec", Kind::Ntpsec),
        Contender::new("ntpd-rs", Kind::NtpdRs),
        TOCKD_SOCKETS,
        TOCKD_XDP,
        ECHO,
        TOCKD_KERNEL,
        KERNEL_ECHO,
        CHRONY_NTS,
        TOCKD_NTS,
    ];
    let mut tallies: Vec<_> = all
        .into_iter()
        .filter(|one| one.is_among(only) || one.name == CHRONY.name)
        .map(|one| (one, Tally::default()))
        .collect();
    for _ in 0..STARTS {
        let mut servers: Vec<_> = tallies
            .iter_mut()
            .filter_map(|(contender, tally)| Some((Running::start(*contender)?, tally)))
            .collect();
        for _ in 0..TURNS_PER_START {
            for (server, tally) in &mut servers {
                let result = server.load(0, CLOSED_LOOP);
                tally.rates.push(number_at(&result, "/replies_per_second"));
                tally.failed += failures(&result);
                tally.megabytes = tally.megabytes.max(peak_megabytes(&server.process));
            }
        }
    }
    tallies.retain(|(_, tally)| !tally.rates.is_empty());
    let rate_of = |wanted: Contender| {
        tallies
            .iter()
            .find(|(one, _)| one.name == wanted.name)
            .map_or(f64::NAN, |(_, tally)| tally.mean_rate())
    };
    println!("\n| On one core | Replies/s | Against chrony | Failed | Peak memory |");
    println!("|---|--:|--:|--:|--:|");
    for (contender, tally) in &tallies {
        let rate = rate_of(*contender);
        let chrony = if contender.load != Load::Plain {
            CHRONY_NTS
        } else {
            CHRONY
        };
        println!(
            "| {} | {rate:.0} | {:.2} | {} | {:.0} MB |",
            contender.name,
            rate / rate_of(chrony),
            tally.failed,
            tally.megabytes
        );
    }
    if only.is_empty() {
        strain();
    }
}

/// The rate with far more clients, and with far more requests in flight, against the usual rate.
fn strain() {
    println!(
        "\n| Under strain | 16 times the addresses | 64 times the requests in flight | \
         Memory growth |"
    );
    println!("|---|--:|--:|--:|");
    for contender in TOCKD_MODES {
        let server = Running::start(contender).unwrap();
        server
            .host
            .ip(&format!("route add 10.0.0.0/8 via {CLIENT}"));
        let rate = |from: &str, in_flight: u32| {
            let line = format!(
                "taskset -c 0 tockd-load {SERVER} --json --interface eth0 --duration 0.7 \
                 --from {from} --closed-loop {in_flight}"
            );
            number_at(&server.client.run(&line).json(), "/replies_per_second")
        };
        let usual_rate = || rate("10.0.0.0/12", 64);
        usual_rate();
        let memory = peak_megabytes(&server.process);
        let against_usual = |from, in_flight| {
            let ratios = (0..STRAIN_TURNS).map(|_| rate(from, in_flight) / usual_rate());
            median(ratios.collect())
        };
        let crowded = against_usual("10.0.0.0/8", 64);
        let swamped = against_usual("10.0.0.0/12", 4096);
        println!(
            "| {} | {crowded:.2} | {swamped:.2} | {:.1} MB |",
            contender.name,
            peak_megabytes(&server.process) - memory
        );
    }
}
