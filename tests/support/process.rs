//! Running programs, to their end or in the background.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::eventually;

/// Ours, or an unpacked peer's, by its name alone. Any other word is left as it is.
pub fn program(name: &str) -> PathBuf {
    let own = match name {
        "tockd" => Some(env!("CARGO_BIN_EXE_tockd").into()),
        "tockd-load" => Some(env!("CARGO_BIN_EXE_tockd-load").into()),
        "tockd-sim" => Some(env!("CARGO_BIN_EXE_tockd-sim").into()),
        _ => None,
    };
    let mut unpacked = ["usr/sbin", "usr/bin", "bin"]
        .into_iter()
        .map(|folder| super::peers::root().join(folder).join(name));
    own.or_else(|| unpacked.find(|path| path.is_file()))
        .unwrap_or_else(|| name.into())
}

#[derive(Debug)]
pub struct Run {
    pub is_success: bool,
    pub out: String,
    pub err: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command
            .stdin(Stdio::null())
            .output()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self {
            is_success: output.status.success(),
            out,
            err,
        }
    }

    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.is_success, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.err))
    }
}

/// Killed when dropped. Its log is shown if the test is failing.
pub struct Process {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(log.path()).unwrap();
        Self {
            child: command
                .stdin(Stdio::null())
                .stdout(output())
                .stderr(output())
                .spawn()
                .unwrap(),
            log,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str, seconds: u64) -> String {
        let find = || {
            let log = self.log();
            let found = log.lines().find(|line| line.contains(text));
            assert!(
                found.is_some() || !log.lines().any(|line| line.starts_with("error: ")),
                "it failed before `{text}`"
            );
            found.map(Into::into)
        };
        eventually(text, seconds, find)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self, seconds: u64) -> ExitStatus {
        eventually("it ends", seconds, || self.child.try_wait().unwrap())
    }

    /// A field of `/proc/PID/status`.
    pub fn attribute(&self, name: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(name)?
                    .strip_prefix(':')?
                    .split_whitespace()
                    .next()
            })
            .unwrap()
            .into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the log of process {}:\n{}", self.id(), self.log());
        }
    }
}
