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

pub struct Host {
    namespaces: [File; 2],
    folder: TempDir,
}

impl Host {
    pub fn new() -> Self {
        let namespaces = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWIPC)
                .expect("test hosts need root");
            ["net", "ipc"].map(|kind| File::open(format!("/proc/thread-self/ns/{kind}")).unwrap())
        });
        let host = Self {
            namespaces: namespaces.join().unwrap(),
            folder: TempDir::with_prefix("tockd-test-").unwrap(),
        };
        host.ip("link set lo up");
        host.sysctl("net/ipv6/conf/default/accept_dad", "0");
        host
    }

    /// A server and a client, whose `eth0` are the ends of one veth pair.
    pub fn pair(queues: u32) -> (Self, Self) {
        let (server, client) = (Self::new(), Self::new());
        server.link("eth0", &client, "eth0", queues);
        for (host, v4, v6) in [(&server, SERVER, SERVER_V6), (&client, CLIENT, CLIENT_V6)] {
            host.ip(&format!("address add {v4}/24 dev eth0"));
            host.ip(&format!("address add {v6}/64 dev eth0"));
        }
        server.ip(&format!("route add {CROWD} via {CLIENT}"));
        client.ip(&format!("route add local {CROWD} dev lo"));
        (server, client)
    }

    pub fn link(&self, name: &str, other: &Self, other_name: &str, queues: u32) {
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        self.ip(&format!(
            "link add name {name} {queues} type veth peer name {other_name} {queues} netns {}",
            other.namespace(0)
        ));
        for (host, name) in [(self, name), (other, other_name)] {
            // Otherwise checksums arrive unfinished, and XDP_TX has nowhere to go.
            host.run(&format!("ethtool -K {name} tx off gro on"))
                .success();
            host.ip(&format!("link set dev {name} up"));
        }
        for (host, name) in [(self, name), (other, other_name)] {
            super::eventually("the link is up", 5, || {
                host.ip(&format!("-6 address show dev {name}"))
                    .contains("fe80::")
                    .then_some(())
            });
        }
    }

    fn namespace(&self, index: usize) -> String {
        format!(
            "/proc/{}/fd/{}",
            std::process::id(),
            self.namespaces[index].as_raw_fd()
        )
    }

    /// `line` is split at spaces, and runs in the host's folder. Nothing run here can set the clock.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            format!("--net={}", self.namespace(0)),
            format!("--ipc={}", self.namespace(1)),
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

    /// Sockets made by `work` belong to this host.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(&self.namespaces[0], CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// For root alone, and replaced at once. Gives its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let (draft, path) = (self.folder().join(".draft"), self.folder().join(name));
        fs::write(&draft, contents).unwrap();
        fs::set_permissions(&draft, fs::Permissions::from_mode(0o600)).unwrap();
        fs::rename(draft, &path).unwrap();
        path.display().to_string()
    }

    /// A self-signed certificate for the test addresses, and its key. Gives their paths.
    pub fn certificate(&self, days: u32) -> [String; 2] {
        self.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout nts.key -out nts.crt -days {days} \
             -subj /CN=tockd-test -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{SERVER},IP:127.0.0.1,IP:198.51.100.123"
        ))
        .success();
        ["nts.crt", "nts.key"].map(|name| self.folder().join(name).display().to_string())
    }
}
