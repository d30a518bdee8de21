//! The offset that a client measures where the true offset is zero, idle and under load.

use serde_json::Value;
use tockd::internals::plot::{self, Curve};

use crate::contenders::{CHRONY, Contender, Kind, Running, TOCKD_KERNEL, TOCKD_SOCKETS, TOCKD_XDP};
use crate::support::server::number_at;
use crate::{median, save_plot};

const ROUNDS: usize = 3;
const LOADS: [(&str, u32); 2] = [("idle", 0), ("loaded", 50_000)];
const BUSY_POLLING: Contender = Contender::new(
    "tockd, busy polling",
    Kind::Tockd("--interface eth0 --set workers.busy_poll=true"),
);

pub fn run(only: &str) {
    let ours = [TOCKD_SOCKETS, TOCKD_XDP, BUSY_POLLING, TOCKD_KERNEL];
    let contenders: Vec<_> = [CHRONY]
        .into_iter()
        .chain(ours.into_iter().filter(|one| one.is_among(only)))
        .collect();
    for (title, rate) in LOADS {
        let mut results = vec![Vec::new(); contenders.len()];
        for _ in 0..ROUNDS {
            for (contender, results) in contenders.iter().zip(&mut results) {
                results.push(probe(&Running::start(*contender).unwrap(), rate));
            }
        }
        println!(
            "\n| At {rate} requests/s | Offset error, median | 99th percentile | \
             Round trip, median | 99th percentile |"
        );
        println!("|---|--:|--:|--:|--:|");
        for (contender, results) in contenders.iter().zip(&results) {
            let micros = |pointer| {
                median(
                    results
                        .iter()
                        .map(|result| number_at(result, pointer) * 1e6)
                        .collect(),
                )
            };
            let cells = [
                "/offset/p50",
                "/offset/p99",
                "/round_trip/p50",
                "/round_trip/p99",
            ]
            .map(|pointer| format!("{:.2} us", micros(pointer)));
            println!("| {} | {} |", contender.name, cells.join(" | "));
        }
        for (field, what) in [("offset", "Offset error"), ("round_trip", "Round trip")] {
            let points = |results: &[Value]| {
                serde_json::from_value::<Vec<(f64, f64)>>(
                    results[ROUNDS - 1][format!("{field}_percentiles")].clone(),
                )
                .unwrap()
            };
            let curves: Vec<_> = contenders
                .iter()
                .zip(&results)
                .map(|(contender, results)| Curve::new(contender.name, points(results)))
                .collect();
            save_plot(
                &format!("{}-{title}", field.replace('_', "-")),
                plot::percentiles(&format!("{what}, {title}"), &curves),
            );
        }
    }
}

/// Measures `server` with a light probe, while other clients send `load` requests a second.
fn probe(server: &Running, load: u32) -> Value {
    const LOAD_SECONDS: u32 = 6;
    std::thread::scope(|scope| {
        let run_load = || server.load(1, &format!("--rate {load} --duration {LOAD_SECONDS}"));
        let background = (load > 0).then(|| scope.spawn(run_load));
        std::thread::sleep(std::time::Duration::from_millis(500));
        // The probe has the kernel's timestamps both ways. With no load beside it, it is slow
        // enough to let the server go cold between requests.
        let probe_rate = if load > 0 { 1000 } else { 200 };
        let result = server.load(1, &format!("--rate {probe_rate} --duration 5"));
        if let Some(background) = background {
            let sent = number_at(&background.join().unwrap(), "/sent");
            let planned = f64::from(LOAD_SECONDS * load);
            assert!(sent > 0.98 * planned, "the generator could not keep up");
        }
        result
    })
}
