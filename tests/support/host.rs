//! A test host: network and IPC namespaces that vanish with their last user, and a folder.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};
use tempfile::TempDir;

use super::process::{Run, program};

pub const SERVER: &str = "192.0.2.1";
pub const CLIENT: &str = "192.0.2.2";
pub const SERVER_V6: &str = "2001:db8::1";
pub const CLIENT_V6: &str = "2001:db8::2";
/// Four million addresses, routed to the client.
pub const CROWD: &str = "10.64.0.0/10";
/// As many /64s, likewise.
pub const CROWD_V6: &str = "fd64::/42";

pub struct Host {
    net_namespace: File,
    ipc_namespace: File,
    folder: TempDir,
}

impl Host {
    pub fn new() -> Self {
        // Only this short-lived thread enters the new namespaces. The open files keep them alive.
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWIPC)
                .expect("test hosts need root");
            Self {
                net_namespace: File::open("/proc/thread-self/ns/net").unwrap(),
                ipc_namespace: File::open("/proc/thread-self/ns/ipc").unwrap(),
                folder: TempDir::with_prefix("tockd-test-").unwrap(),
            }
        };
        let host = std::thread::spawn(make).join().unwrap();
        host.ip("link set lo up");
        host.sysctl("net/ipv6/conf/default/accept_dad", "0");
        host
    }

    /// A server and a client, whose `eth0` are the ends of one veth pair.
    pub fn pair(queues: u32) -> (Self, Self) {
        let server = Self::new();
        let client = Self::new();
        server.link("eth0", &client, "eth0", queues);
        for (host, v4, v6) in [(&server, SERVER, SERVER_V6), (&client, CLIENT, CLIENT_V6)] {
            host.ip(&format!("address add {v4}/24 dev eth0"));
            host.ip(&format!("address add {v6}/64 dev eth0"));
        }
        server.ip(&format!("route add {CROWD} via {CLIENT}"));
        server.ip(&format!("route add {CROWD_V6} via {CLIENT_V6}"));
        client.ip(&format!("route add local {CROWD} dev lo"));
        (server, client)
    }

    /// Joins this host's interface `name` to the `other`'s by a veth pair, and brings it up.
    pub fn link(&self, name: &str, other: &Self, other_name: &str, queues: u32) {
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        self.ip(&format!(
            "link add name {name} {queues} type veth peer name {other_name} {queues} netns {}",
            path_of(&other.net_namespace)
        ));
        for (host, name) in [(self, name), (other, other_name)] {
            // Otherwise checksums arrive unfinished, and XDP_TX has nowhere to go.
            host.run(&format!("ethtool -K {name} tx off gro on"))
                .success();
            host.ip(&format!("link set dev {name} up"));
        }
        for (host, name) in [(self, name), (other, other_name)] {
            super::wait_until("the link is up", 5, || {
                host.ip(&format!("-6 address show dev {name}"))
                    .contains("fe80::")
            });
        }
    }

    /// The command for `line`, which is split at spaces, to run on this host and in its folder.
    /// It lacks CAP_SYS_TIME, so nothing that a test runs can set the machine's clock.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            format!("--net={}", path_of(&self.net_namespace)),
            format!("--ipc={}", path_of(&self.ipc_namespace)),
        ]);
        command
            .args(["setpriv", "--bounding-set", "-sys_time"])
            .args(line.split_whitespace().map(program));
        command.current_dir(self.folder()).env(
            "PYTHONPATH",
            super::peers::root().join("usr/lib/python3/dist-packages"),
        );
        command
    }

    pub fn run(&self, line: &str) -> Run {
        Run::of(&mut self.command(line))
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        self.run(&format!("ip {arguments}")).success()
    }

    pub fn sysctl(&self, name: &str, value: &str) {
        self.within(|| fs::write(format!("/proc/sys/{name}"), value))
            .unwrap();
    }

    /// Runs `work` in this host's network namespace, so that the sockets it makes belong here.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(&self.net_namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Atomically writes a file that only root can read in the host's folder, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let draft = self.folder().join(".draft");
        let path = self.folder().join(name);
        fs::write(&draft, contents).unwrap();
        fs::set_permissions(&draft, fs::Permissions::from_mode(0o600)).unwrap();
        fs::rename(draft, &path).unwrap();
        path.display().to_string()
    }

    /// Makes a self-signed certificate for the test addresses. Returns its path and its key's.
    pub fn certificate(&self, days: u32) -> [String; 2] {
        self.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
             -keyout nts.key -out nts.crt -days {days} \
             -subj /CN=tockd-test -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:{SERVER},IP:127.0.0.1,IP:198.51.100.123"
        ))
        .success();
        ["nts.crt", "nts.key"].map(|name| self.folder().join(name).display().to_string())
    }
}

/// A path by which another process can open one of our open files.
fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
