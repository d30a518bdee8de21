//! What a test does when it cannot run: it says so loudly, and in CI it fails.

use std::io::Write;
use std::path::PathBuf;

/// Returns `is_there`. If it is false, the test must return at once, for lack of `what`.
pub fn have(is_there: bool, what: &str) -> bool {
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        say_not_run(what);
    }
    is_there
}

fn say_not_run(what: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let line = format!("\n*** NOT RUN: {test} needs {what} ***\n");
    // The test harness would capture `eprintln!`, and hide it because the test passes.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

pub fn root() -> bool {
    have(nix::unistd::Uid::effective().is_root(), "root")
}

/// The folder of public captures that `TOCKD_CAPTURES` names, which is no part of this project.
/// An empty value declares that there is no such folder, and only then may CI do without it.
pub fn captures() -> Option<PathBuf> {
    const WHAT: &str = "TOCKD_CAPTURES, the folder of public captures";
    match std::env::var_os("TOCKD_CAPTURES") {
        Some(folder) if !folder.is_empty() => return Some(folder.into()),
        Some(_) => say_not_run(WHAT),
        None => _ = have(false, WHAT),
    }
    None
}
