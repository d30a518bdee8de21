//! What the unit tests share.

#[path = "../tests/support/needs.rs"]
pub mod needs;

use proptest::test_runner::{Config, RngSeed, TestRunner};

/// A property-test runner that tries the same `cases` on every run. `TOCKD_SEED` chooses others,
/// and `TOCKD_EFFORT` multiplies their number.
pub fn seeded(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases: cases * variable_or_one("TOCKD_EFFORT") as u32,
        rng_seed: RngSeed::Fixed(variable_or_one("TOCKD_SEED")),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    })
}

fn variable_or_one(name: &str) -> u64 {
    std::env::var(name).map_or(1, |text| text.parse().unwrap())
}
