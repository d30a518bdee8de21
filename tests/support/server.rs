//! A running `tockd serve`.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::host::Host;
use super::process::Process;
use super::wait_until;

const METRICS_PORT: u16 = 9123;

pub struct Server<'a> {
    pub host: &'a Host,
    pub process: Process,
}

impl<'a> Server<'a> {
    /// The command line for a server that takes no configuration or leap file from the machine.
    pub fn command_line(flags: &str) -> String {
        let file = if flags.contains("--config") {
            ""
        } else {
            "--config /dev/null --set clock.leap_file="
        };
        format!("tockd serve --state-dir state {file} {flags}")
    }

    pub fn start(host: &'a Host, flags: &str) -> Self {
        Self::launch(host, &Self::command_line(flags))
    }

    /// Starts a server by a whole command line, and waits until it is serving.
    pub fn launch(host: &'a Host, line: &str) -> Self {
        let process = Process::start(host.command(line));
        process.await_log("serving NTP", 20);
        Self { host, process }
    }

    #[track_caller]
    pub fn synchronised(self, seconds: u64) -> Self {
        wait_until("it is synchronised", seconds, || self.health() == 200);
        self
    }

    /// The HTTP status and body of one of the monitor's routes.
    pub fn get(&self, route: &str) -> (u16, String) {
        http_get(self.host, METRICS_PORT, route).unwrap()
    }

    /// The HTTP status of `/healthz`.
    pub fn health(&self) -> u16 {
        let (status, _) = self.get("/healthz");
        status
    }

    /// The body of one of the monitor's routes.
    pub fn page(&self, route: &str) -> String {
        let (_, body) = self.get(route);
        body
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.page("/status.json")).unwrap()
    }

    /// The number at a JSON pointer into the status. Panics if there is none, so that a mistyped
    /// or renamed key cannot pass for zero.
    #[track_caller]
    pub fn number(&self, pointer: &str) -> f64 {
        number_at(&self.status(), pointer)
    }

    /// Like `number`, for a caller that is waiting for the key to appear.
    pub fn number_if_present(&self, pointer: &str) -> Option<f64> {
        self.status().pointer(pointer)?.as_f64()
    }

    /// The replies sent on a path. The status lists only the paths that the server's mode has, so
    /// one that is absent has sent none.
    #[track_caller]
    pub fn replies_on_path(&self, path: &str) -> f64 {
        assert!(
            ["socket", "xdp", "kernel"].contains(&path),
            "there is no path {path}"
        );
        let status = self.status();
        let paths = status["traffic"]["paths"]
            .as_object()
            .expect("the status has /traffic/paths");
        paths.get(path).map_or(0.0, |count| count.as_f64().unwrap())
    }
}

/// The number at a JSON pointer. Panics if there is none.
#[track_caller]
pub fn number_at(json: &Value, pointer: &str) -> f64 {
    match json.pointer(pointer).and_then(Value::as_f64) {
        Some(number) => number,
        None => panic!("there is no number at {pointer} in {json}"),
    }
}

/// The HTTP status and body of a route on a port of the host's loopback, if anything answers.
pub fn http_get(host: &Host, port: u16, route: &str) -> Option<(u16, String)> {
    let mut stream = host
        .within(|| TcpStream::connect(("127.0.0.1", port)))
        .ok()?;
    write!(stream, "GET {route} HTTP/1.0\r\n\r\n").ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    let status = head.split(' ').nth(1)?.parse().ok()?;
    Some((status, body.into()))
}

/// Starts `tockd-sim`. Returns the process, and the `--source` that reads it.
pub fn simulator(host: &Host, flags: &str) -> (Process, String) {
    let process = Process::start(host.command(&format!("tockd-sim {flags}")));
    let source = process.await_log("refid=SIM", 10);
    (process, source)
}
