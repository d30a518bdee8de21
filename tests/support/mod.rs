//! Test hosts, and the real programs running on them. The benchmarks use these too.

pub mod host;
pub mod peers;
pub mod process;
pub mod server;

use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Polls until `probe` finds something, and returns that. Panics, naming `what`, after `seconds`.
#[track_caller]
pub fn eventually<T>(what: &str, seconds: u64, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    loop {
        match probe() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "not within {seconds} s: {what}"),
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Polls until `condition` holds. Panics, naming `what`, after `seconds`.
#[track_caller]
pub fn wait_until(what: &str, seconds: u64, mut condition: impl FnMut() -> bool) {
    eventually(what, seconds, || condition().then_some(()));
}
