//! Other people's daemons, unpacked by `make peers`. Each gets only the configuration given here.

use std::path::PathBuf;

use super::host::Host;
use super::process::Process;

pub fn root() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("target/peers")
}

pub fn chrony_file(host: &Host, name: &str, directives: &str) -> String {
    let folder = host.folder().display();
    host.write(
        &format!("{name}.conf"),
        format!("{directives}\npidfile {folder}/{name}.pid\nbindcmdaddress /\n"),
    )
}

/// `prefix` is what it runs under, such as `taskset`.
pub fn chronyd(host: &Host, prefix: &str, directives: &str) -> Process {
    let process = Process::start(host.command(&format!(
        "{prefix} chronyd -d -x -u root -f {}",
        chrony_file(host, "chrony", directives)
    )));
    process.await_log("Disabled control of system clock", 10);
    process
}

pub fn ntpd(host: &Host, prefix: &str, directives: &str) -> Process {
    let file = host.write(
        "ntp.conf",
        format!("disable ntp\ndisable kernel\n{directives}\n"),
    );
    Process::start(host.command(&format!("{prefix} ntpd -n -c {file}")))
}
