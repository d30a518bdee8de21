//! A running `tockd serve`.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::eventually;
use super::host::Host;
use super::process::Process;

pub struct Server<'a> {
    pub host: &'a Host,
    pub process: Process,
}

impl<'a> Server<'a> {
    /// It takes no configuration or leap file from the machine.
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

    pub fn launch(host: &'a Host, line: &str) -> Self {
        let process = Process::start(host.command(line));
        process.await_log("serving NTP", 20);
        Self { host, process }
    }

    #[track_caller]
    pub fn synchronised(self, seconds: u64) -> Self {
        eventually("it is synchronised", seconds, || {
            (self.get("/healthz").0 == 200).then_some(())
        });
        self
    }

    pub fn get(&self, route: &str) -> (u16, String) {
        http_get(self.host, 9123, route).unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status.json").1).unwrap()
    }

    /// A number in the status, by JSON pointer.
    pub fn number(&self, pointer: &str) -> f64 {
        self.status()
            .pointer(pointer)
            .and_then(Value::as_f64)
            .unwrap_or(0.0)
    }
}

pub fn http_get(host: &Host, port: u16, route: &str) -> Option<(u16, String)> {
    let (mut stream, mut response) = (
        host.within(|| TcpStream::connect(("127.0.0.1", port)))
            .ok()?,
        String::new(),
    );
    write!(stream, "GET {route} HTTP/1.0\r\n\r\n").ok()?;
    stream.read_to_string(&mut response).ok()?;
    Some((
        response.get(9..12)?.parse().ok()?,
        response.split_once("\r\n\r\n")?.1.into(),
    ))
}

/// Starts `tockd-sim`, and gives the source that reads it.
pub fn simulator(host: &Host, flags: &str) -> (Process, String) {
    let process = Process::start(host.command(&format!("tockd-sim {flags}")));
    let source = process.await_log("refid=SIM", 10);
    (process, source)
}
