//! What a test does when it cannot run: it says so loudly, and in CI it fails.

use std::io::Write;
use std::path::PathBuf;

pub fn have(is_there: bool, what: &str) -> bool {
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        // Past the harness's capture, which would hide it.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        std::io::stderr()
            .write_all(format!("\n*** NOT RUN: {test} needs {what} ***\n").as_bytes())
            .unwrap();
    }
    is_there
}

pub fn root() -> bool {
    have(nix::unistd::Uid::effective().is_root(), "root")
}

/// The folder of public captures, which is no part of this project.
pub fn captures() -> Option<PathBuf> {
    let folder = std::env::var_os("TOCKD_CAPTURES").map(PathBuf::from);
    have(
        folder.is_some(),
        "TOCKD_CAPTURES, the folder of public captures",
    )
    .then_some(folder)
    .flatten()
}
