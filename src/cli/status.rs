//! `tockd status`: fetches a running server's `/status.json`, and shows it.

use std::io::{IsTerminal, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::monitor_flags::MonitorFlags;
use crate::client::http::fetch;
use crate::monitor::status::Status;
use crate::sys::tty;
use crate::text::printable;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct ShowStatus {
    /// Print /status.json
    #[arg(long)]
    json: bool,
    /// Show it afresh every second, with the latency histogram
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    monitor: MonitorFlags,
}

impl ShowStatus {
    pub fn run(self) -> Result<()> {
        let address = self.monitor.address()?;
        let mut out = std::io::stdout();
        if !self.watch {
            out.write_all(self.render(address)?.as_bytes())?;
            return Ok(());
        }
        let clear = if out.is_terminal() && !self.json {
            CLEAR_SCREEN
        } else {
            ""
        };
        loop {
            // An error is shown in place of the status, since the server may only be restarting.
            let text = self
                .render(address)
                .unwrap_or_else(|error| printable(&format!("{error:#}")) + "\n");
            let size = tty::size(&out).filter(|_| !clear.is_empty());
            let text = size.map_or(text.clone(), |size| fitted(&text, size));
            write!(out, "{clear}{text}")?;
            out.flush()?;
            std::thread::sleep(WATCH_INTERVAL);
        }
    }

    fn render(&self, address: SocketAddr) -> Result<String> {
        let body = fetch(address, "/status.json")?;
        let not_tockd =
            || format!("what answers on {address} is not this version of tockd; check --metrics");
        let json: serde_json::Value = serde_json::from_slice(&body).ok().with_context(not_tockd)?;
        let status = Status::deserialize(&json).ok().with_context(not_tockd)?;
        let text = if self.json && self.watch {
            serde_json::to_string(&json)? + "\n"
        } else if self.json {
            serde_json::to_string_pretty(&json)? + "\n"
        } else if self.watch {
            format!("{status}{}", status.latency_bars())
        } else {
            status.to_string()
        };
        Ok(text)
    }
}

/// The text cut to a terminal's size, so that its first lines, which give the state, stay in view.
fn fitted(text: &str, (columns, rows): (usize, usize)) -> String {
    let height = |line: &str| line.chars().count().div_ceil(columns).max(1);
    let mut rows_left = rows.saturating_sub(1);
    let fits = |line: &&str| match rows_left.checked_sub(height(line)) {
        Some(remaining) => {
            rows_left = remaining;
            true
        }
        None => false,
    };
    text.lines()
        .take_while(fits)
        .flat_map(|line| [line, "\n"])
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_line_that_wraps_counts_for_its_rows() {
        assert_eq!(super::fitted("a\nbbbbb\nc\nd\n", (4, 5)), "a\nbbbbb\nc\n");
    }
}
