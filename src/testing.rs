//! What the unit tests share.

#[path = "../tests/support/needs.rs"]
pub mod needs;

use proptest::test_runner::{Config, RngSeed, TestRunner};

/// The same cases on every run. `TOCKD_SEED` chooses others, and `TOCKD_EFFORT` multiplies them.
pub fn seeded(cases: u32) -> TestRunner {
    let number = |name| std::env::var(name).map_or(1, |text: String| text.parse().unwrap());
    let (cases, rng_seed) = (
        cases * number("TOCKD_EFFORT") as u32,
        RngSeed::Fixed(number("TOCKD_SEED")),
    );
    TestRunner::new(Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    })
}
