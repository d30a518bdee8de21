//! Loads other than plain IPv4 on one core, each against its baseline in alternate short runs.

use crate::contenders::{
    CHRONY, Contender, KERNEL_ECHO, Kind, Load, Running, TOCKD_KERNEL, TOCKD_XDP, failures,
};
use crate::median;
use crate::support::server::number_at;

const ROUNDS: usize = 9;
const CLOSED_LOOP: &str = "--interface eth0 --duration 0.7 --closed-loop";

/// A request that is dropped would end its part of the loop, so all that are over the limit leak.
const LEAKING: Contender = Contender::new("", Kind::Tockd("--interface eth0 --set limit.leak=1"));
const LEAKING_KERNEL: Contender = Contender::new(
    "",
    Kind::Tockd("--interface eth0 --set xdp.answer_in_kernel=true --set limit.leak=1"),
);
const TWO_CORES: Contender = Contender {
    name: "tockd, AF_XDP, two cores",
    cores: "0,1",
    ..TOCKD_XDP
};

const PAIRS: [[Contender; 2]; 8] = [
    [TOCKD_KERNEL, KERNEL_ECHO],
    [TOCKD_KERNEL, CHRONY],
    [
        TOCKD_KERNEL.under("tockd, in the kernel, IPv6", Load::Ipv6),
        TOCKD_KERNEL,
    ],
    [
        LEAKING_KERNEL.under("tockd, in the kernel, one address", Load::OneAddress),
        TOCKD_KERNEL,
    ],
    [
        TOCKD_XDP.under("tockd, AF_XDP, IPv6", Load::Ipv6),
        TOCKD_XDP,
    ],
    [
        LEAKING.under("tockd, AF_XDP, one address", Load::OneAddress),
        TOCKD_XDP,
    ],
    [
        TOCKD_XDP.under("tockd, AF_XDP, mix", Load::Mix),
        CHRONY.under("chrony, mix", Load::Mix),
    ],
    [TWO_CORES, TOCKD_XDP],
];

pub fn run(only: &str) {
    println!("\n| In turns | Against | Replies/s | Ratio | Lowest | Highest | Failed |");
    println!("|---|---|--:|--:|--:|--:|--:|");
    for pair in PAIRS
        .into_iter()
        .filter(|[subject, _]| subject.is_among(only))
    {
        let servers = pair.map(|contender| Running::start(contender).unwrap());
        let mut failed = 0;
        let mut rates = Vec::new();
        let mut ratios = Vec::new();
        for _ in 0..ROUNDS {
            let [subject, baseline] = [0, 1].map(|side| {
                let in_flight = 64 * pair[side].cores.split(',').count();
                let result = servers[side].load(0, &format!("{CLOSED_LOOP} {in_flight}"));
                failed += failures(&result);
                number_at(&result, "/replies_per_second")
            });
            rates.push(subject);
            ratios.push(subject / baseline);
        }
        ratios.sort_by(f64::total_cmp);
        println!(
            "| {} | {} | {:.0} | {:.2} | {:.2} | {:.2} | {failed} |",
            pair[0].name,
            pair[1].name,
            median(rates),
            median(ratios.clone()),
            ratios[0],
            ratios[ROUNDS - 1]
        );
    }
}
