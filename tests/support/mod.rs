//! Test hosts, and the real programs running on them. The benchmarks use these too.

pub mod host;
pub mod peers;
pub mod process;
pub mod server;

use std::time::{Duration, Instant};

/// Polls until `probe` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, seconds: u64, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    loop {
        match probe() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "not within {seconds} s: {what}"),
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}
