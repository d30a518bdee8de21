//! The servers under test, each on a fresh pair of test hosts.

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::host::{CROWD, CROWD_V6, Host, SERVER, SERVER_V6};
use crate::support::process::Process;
use crate::support::server::Server;
use crate::support::{peers, wait_until};

pub const ON_CORE_0: &str = "taskset -c 0";

#[derive(Clone, Copy)]
pub enum Kind {
    Chrony,
    Ntpsec,
    NtpdRs,
    /// tockd, with these flags.
    Tockd(&'static str),
    /// A bare echo, which answers in a "worker" or in the "kernel".
    Echo(&'static str),
}

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub kind: Kind,
    pub load: Load,
    /// The cores that it may use, as `taskset` lists them. It gets a queue for each.
    pub cores: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    Plain,
    Ipv6,
    /// NTS, with the AEAD algorithm of this id.
    Nts(u16),
    /// Several versions and lengths, with some NTS.
    Mix,
    /// Every request is from one address.
    OneAddress,
}

impl Contender {
    pub const fn new(name: &'static str, kind: Kind) -> Self {
        Self {
            name,
            kind,
            load: Load::Plain,
            cores: "0",
        }
    }

    pub const fn under(self, name: &'static str, load: Load) -> Self {
        Self { name, load, ..self }
    }

    /// Whether its name contains one of `names`, which are separated by `|`.
    pub fn is_among(&self, names: &str) -> bool {
        names.split('|').any(|name| self.name.contains(name))
    }
}

pub const CHRONY: Contender = Contender::new("chrony", Kind::Chrony);
pub const ECHO: Contender = Contender::new("bare AF_XDP echo", Kind::Echo("worker"));
pub const TOCKD_SOCKETS: Contender = Contender::new("tockd, sockets", Kind::Tockd(""));
pub const TOCKD_XDP: Contender = Contender::new("tockd, AF_XDP", Kind::Tockd("--interface eth0"));
pub const TOCKD_KERNEL: Contender = Contender::new(
    "tockd, in the kernel",
    Kind::Tockd("--interface eth0 --set xdp.answer_in_kernel=true"),
);
pub const KERNEL_ECHO: Contender = Contender::new("bare XDP_TX echo", Kind::Echo("kernel"));
pub const CHRONY_NTS: Contender = CHRONY.under("chrony, NTS", Load::Nts(15));
pub const TOCKD_NTS: Contender = TOCKD_XDP.under("tockd, AF_XDP, NTS", Load::Nts(15));
pub const TOCKD_MODES: [Contender; 3] = [TOCKD_SOCKETS, TOCKD_XDP, TOCKD_KERNEL];

/// A contender that is answering, and the host from which to load it.
pub struct Running {
    pub process: Process,
    pub client: Host,
    pub host: Host,
    load_flags: String,
}

impl Running {
    /// Starts the server and waits until it answers. `None` if it is not installed.
    pub fn start(contender: Contender) -> Option<Self> {
        let (host, client) = Host::pair(contender.cores.split(',').count() as u32);
        let pinned = format!("taskset -c {}", contender.cores);
        let [cert, key] = host.certificate(1);
        let with_nts = |text: String| {
            if matches!(contender.load, Load::Nts(_) | Load::Mix) {
                text
            } else {
                String::new()
            }
        };
        let process = match contender.kind {
            Kind::Chrony => peers::chronyd(
                &host,
                &pinned,
                &format!(
                    "local stratum 1\nallow\nntsprocesses 0\n{}",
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
                Server::launch(&host, &format!("{pinned} {line}")).process
            }
            Kind::Echo(place) => Process::start(host.command(&format!(
                "{pinned} {} echo {place}",
                std::env::current_exe().unwrap().display()
            ))),
        };
        let nts = with_nts(format!("--nts --trust {cert}"));
        let load_flags = match contender.load {
            Load::Plain => format!("{SERVER} --from {CROWD}"),
            Load::Ipv6 => format!("{SERVER_V6} --from {CROWD_V6}"),
            Load::Nts(aead) => format!("{SERVER} --from {CROWD} {nts} --aead {aead}"),
            Load::Mix => format!("{SERVER} --from {CROWD} {nts} --aead 15 --mix"),
            Load::OneAddress => SERVER.into(),
        };
        wait_until(contender.name, 90, || {
            client
                .run(&format!("tockd query {SERVER} --timeout 0.2 {nts}"))
                .is_success
        });
        Some(Self {
            process,
            client,
            host,
            load_flags,
        })
    }

    /// The CPU time so far of all the server's threads, with the kernel's work on their behalf.
    pub fn busy_seconds(&self) -> f64 {
        let clock = clock_getcpuclockid(Pid::from_raw(self.process.id() as i32)).unwrap();
        std::time::Duration::from(clock.now().unwrap()).as_secs_f64()
    }

    /// Runs `tockd-load` against the server from `core`, and returns its JSON result.
    pub fn load(&self, core: u32, flags: &str) -> Value {
        self.client
            .run(&format!(
                "taskset -c {core} tockd-load --json {} {flags}",
                self.load_flags
            ))
            .json()
    }
}

/// The replies in a result of `tockd-load` that a client could not have used.
pub fn bad_replies(result: &Value) -> u64 {
    result["invalid"].as_u64().unwrap() + result["unsynchronised"].as_u64().unwrap()
}

/// The requests of a closed loop that got no good reply. Each changes the number in flight, and so
/// the load, for the rest of its run.
pub fn failures(result: &Value) -> u64 {
    bad_replies(result) + result["lost"].as_u64().unwrap()
}

pub fn peak_megabytes(process: &Process) -> f64 {
    megabytes(process, "VmHWM")
}

/// A field of `/proc/PID/status` that is in KiB, as megabytes.
pub fn megabytes(process: &Process, field: &str) -> f64 {
    process.attribute(field).parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Starts ntpd-rs, if `make peers-extra` has built it.
fn ntpd_rs(host: &Host, configuration: &str) -> Option<Process> {
    let start = || {
        Process::start(host.command(&format!(
            "{ON_CORE_0} ntp-daemon -c {}",
            host.write("ntp.toml", configuration)
        )))
    };
    peers::root().join("bin/ntp-daemon").exists().then(start)
}
