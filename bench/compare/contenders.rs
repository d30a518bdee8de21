//! The servers under test, each on core 0 of a fresh pair of test hosts.

use serde_json::Value;

use crate::support::host::{CROWD, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::Server;
use crate::support::{eventually, peers};

pub const ON_CORE_0: &str = "taskset -c 0";

#[derive(Clone, Copy)]
pub enum Kind {
    Chrony,
    Ntpsec,
    NtpdRs,
    Tockd(&'static str),
    Echo(&'static str),
}

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub kind: Kind,
    pub uses_nts: bool,
}

impl Contender {
    pub const fn new(name: &'static str, kind: Kind) -> Self {
        Self {
            name,
            kind,
            uses_nts: false,
        }
    }

    /// Whether its name holds one of `names`, which bars separate.
    pub fn is_among(&self, names: &str) -> bool {
        names.split('|').any(|name| self.name.contains(name))
    }
}

pub const CHRONY: Contender = Contender::new("chrony", Kind::Chrony);
pub const ECHO: Contender = Contender::new("bare AF_XDP echo", Kind::Echo("worker"));
pub const TOCKD: [Contender; 3] = [
    Contender::new("tockd, sockets", Kind::Tockd("")),
    Contender::new("tockd, AF_XDP", Kind::Tockd("--interface eth0")),
    Contender::new(
        "tockd, in the kernel",
        Kind::Tockd("--interface eth0 --set xdp.answer_in_kernel=true"),
    ),
];

pub struct Running {
    pub process: Process,
    pub client: Host,
    pub host: Host,
    load_flags: String,
}

impl Running {
    /// Nothing if the server is not installed.
    pub fn start(contender: Contender) -> Option<Self> {
        let (host, client) = Host::pair(1);
        let [cert, key] = host.certificate(1);
        let with_nts = |text: String| {
            if contender.uses_nts {
                text
            } else {
                String::new()
            }
        };
        let process = match contender.kind {
            Kind::Chrony => peers::chronyd(
                &host,
                ON_CORE_0,
                &format!(
                    "local stratum 1\nallow\n{}",
                    with_nts(format!("ntsservercert {cert}\nntsserverkey {key}"))
                ),
            ),
            Kind::Ntpsec => peers::ntpd(
                &host,
                ON_CORE_0,
                "tos orphan 1 orphanwait 0\nrestrict default nomodify noquery",
            ),
            Kind::NtpdRs => ntpd_rs(
                &host,
                "[synchronization]\nlocal-stratum = 1\n[[server]]\nlisten = '0.0.0.0:123'",
            )?,
            Kind::Tockd(flags) => {
                let line = Server::command_line(&format!(
                    "--source local {flags} {}",
                    with_nts(format!("--set nts.cert={cert} --set nts.key={key}"))
                ));
                Server::launch(&host, &format!("{ON_CORE_0} {line}")).process
            }
            Kind::Echo(place) => Process::start(host.command(&format!(
                "{ON_CORE_0} {} echo {place}",
                std::env::current_exe().unwrap().display()
            ))),
        };
        let load_flags = with_nts(format!("--nts --trust {cert}"));
        eventually(contender.name, 90, || {
            client
                .run(&format!("tockd query {SERVER} --timeout 0.2 {load_flags}"))
                .is_success
                .then_some(())
        });
        Some(Self {
            process,
            client,
            host,
            load_flags,
        })
    }

    pub fn load(&self, core: u32, flags: &str) -> Value {
        self.client
            .run(&format!(
                "taskset -c {core} tockd-load {SERVER} --json --from {CROWD} {} {flags}",
                self.load_flags
            ))
            .json()
    }
}

pub fn peak_megabytes(process: &Process) -> f64 {
    process.attribute("VmHWM").parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// ntpd-rs, which `make peers-extra` builds.
fn ntpd_rs(host: &Host, configuration: &str) -> Option<Process> {
    let start = || {
        Process::start(host.command(&format!(
            "{ON_CORE_0} ntp-daemon -c {}",
            host.write("ntp.toml", configuration)
        )))
    };
    peers::root().join("bin/ntp-daemon").exists().then(start)
}
