//! `tockd status`: fetches a running server's `/status.json`, and shows it.

use std::io::{IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::flags::ServeFlags;
use crate::client::http::fetch;
use crate::config::Settings;
use crate::monitor::status::Status;
use crate::sys::opener::Opener;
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
    /// The server's metrics address [default: that in the configuration file]
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
    /// The configuration file [default: /etc/tockd/tockd.toml, if it can be read]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ShowStatus {
    pub fn run(self) -> Result<()> {
        let address = self.metrics_address()?;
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
            write!(out, "{clear}{text}")?;
            out.flush()?;
            std::thread::sleep(WATCH_INTERVAL);
        }
    }

    fn metrics_address(&self) -> Result<SocketAddr> {
        if let Some(address) = self.metrics {
            return Ok(address);
        }
        let flags = ServeFlags {
            config: self.config.clone(),
            ..ServeFlags::default()
        };
        match flags.settings(&Opener::default(), flags.file().as_deref()) {
            Ok(settings) => Ok(settings.metrics),
            // The default file may be missing, or closed to this user.
            Err(_) if self.config.is_none() => Ok(Settings::default().metrics),
            Err(error) => Err(error),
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
