//! Other people's daemons, unpacked by `make peers`. Each gets only the configuration given here.

use std::path::PathBuf;

use super::host::Host;
use super::process::Process;

/// The folder that the peers' packages are unpacked in.
pub fn root() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("target/peers")
}

/// Writes a chrony configuration that keeps off the machine's own pid file and command socket.
pub fn chrony_file(host: &Host, name: &str, directives: &str) -> String {
    let folder = host.folder().display();
    host.write(
        &format!("{name}.conf"),
        format!("{directives}\npidfile {folder}/{name}.pid\nbindcmdaddress /\n"),
    )
}

/// Starts chronyd, without control of the clock. `prefix` is what it runs under, such as `taskset`.
pub fn chronyd(host: &Host, prefix: &str, directives: &str) -> Process {
    start_chronyd(host, &format!("{prefix} chronyd"), directives)
}

/// Starts Debian 13's chronyd likewise, which has AES-128-GCM-SIV.
pub fn newer_chronyd(host: &Host, directives: &str) -> Process {
    start_chronyd(host, "chronyd-13", directives)
}

fn start_chronyd(host: &Host, command: &str, directives: &str) -> Process {
    let process = Process::start(host.command(&format!(
        "{command} -d -x -u root -f {}",
        chrony_file(host, "chrony", directives)
    )));
    process.await_log("Disabled control of system clock", 10);
    process
}

/// Starts NTPsec's ntpd, without control of the clock.
pub fn ntpd(host: &Host, prefix: &str, directives: &str) -> Process {
    let file = host.write(
        "ntp.conf",
        format!("disable ntp\ndisable kernel\n{directives}\n"),
    );
    Process::start(host.command(&format!("{prefix} ntpd -n -c {file}")))
}
