//! Running programs, to their end or in the background.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::eventually;

/// The path of one of our programs or of an unpacked peer's. Any other word is left as it is.
pub fn program(name: &str) -> PathBuf {
    match name {
        "tockd" => env!("CARGO_BIN_EXE_tockd").into(),
        "tockd-load" => env!("CARGO_BIN_EXE_tockd-load").into(),
        "tockd-sim" => env!("CARGO_BIN_EXE_tockd-sim").into(),
        _ => unpacked_program(name).unwrap_or_else(|| name.into()),
    }
}

fn unpacked_program(name: &str) -> Option<PathBuf> {
    ["usr/sbin", "usr/bin", "bin"]
        .into_iter()
        .map(|folder| super::peers::root().join(folder).join(name))
        .find(|path| path.is_file())
}

/// The outcome of a program that has run to its end.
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
        Self {
            is_success: output.status.success(),
            out: String::from_utf8_lossy(&output.stdout).into_owned(),
            err: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Asserts that the program succeeded, and returns its standard output.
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

/// A program in the background, which is killed on drop. Its log is shown if the test is failing.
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

    /// Waits for a line of the log that contains `text`, and returns the first such line.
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

    /// The first word of a field of `/proc/PID/status`.
    pub fn attribute(&self, name: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let value = status_field(&status, name);
        value.split_whitespace().next().unwrap().into()
    }
}

/// The value of the field `name` in the text of a `/proc/PID/status`.
pub fn status_field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().trim()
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
