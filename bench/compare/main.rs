//! tockd beside its peers, in one run, on test hosts. `docs/performance.md` gives the methods.

#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/support/mod.rs"]
mod support;

mod accuracy;
mod capacity;
mod contenders;
mod echo;
mod key_exchange;
mod loads;
mod noise_models;
mod random;
mod replay;
mod side_by_side;
mod soak;
mod timekeeping;

const PLOTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/bench");

fn main() {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    assert!(
        nix::unistd::Uid::effective().is_root(),
        "the benchmark makes test hosts, which needs root"
    );
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => {
            capacity::run("");
            side_by_side::run("");
            loads::run("");
            key_exchange::run();
            accuracy::run("");
            timekeeping::run();
        }
        ["capacity", ref only @ ..] => capacity::run(&only.join("|")),
        ["side-by-side", ref only @ ..] => side_by_side::run(&only.join("|")),
        ["accuracy", ref only @ ..] => accuracy::run(&only.join("|")),
        ["loads", ref only @ ..] => loads::run(&only.join("|")),
        ["key-exchange"] => key_exchange::run(),
        ["timekeeping"] => timekeeping::run(),
        ["soak", seconds] => soak::run(seconds.parse().expect("a number of seconds")),
        // The benchmark runs itself as the bare echo servers.
        ["echo", place] => echo::run(place == "kernel"),
        _ => panic!(
            "give nothing, `capacity [NAME...]`, `side-by-side [NAME...]`, `accuracy [NAME...]`, \
             `loads [NAME...]`, `key-exchange`, `timekeeping` or `soak SECONDS`"
        ),
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn save_plot(name: &str, svg: anyhow::Result<String>) {
    std::fs::create_dir_all(PLOTS).unwrap();
    std::fs::write(format!("{PLOTS}/{name}.svg"), svg.unwrap()).unwrap();
    println!("Drew target/bench/{name}.svg");
}
