//! `tockd status`

use std::io::{IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::flags::ServeFlags;
use crate::client::http::fetch;
use crate::config::Settings;
use crate::monitor::status::Status;
use crate::sys::opener::Opener;
use crate::text::printable;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Show {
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

impl Show {
    pub fn run(self) -> Result<()> {
        let (address, mut out) = (self.address()?, std::io::stdout());
        if !self.watch {
            return Ok(out.write_all(self.render(address)?.as_bytes())?);
        }
        loop {
            // A server that is restarting is worth waiting for.
            let text = self
                .render(address)
                .unwrap_or_else(|error| printable(&format!("{error:#}")) + "\n");
            write!(
                out,
                "{}{text}",
                if out.is_terminal() && !self.json {
                    CLEAR_SCREEN
                } else {
                    ""
                }
            )?;
            out.flush()?;
            std::thread::sleep(Duration::from_secs(1));
        }
    }

    fn address(&self) -> Result<SocketAddr> {
        let flags = ServeFlags {
            config: self.config.clone(),
            ..ServeFlags::default()
        };
        let configured = || match flags.settings(&Opener::default(), flags.file().as_deref()) {
            Err(_) if self.config.is_none() => Ok(Settings::default().metrics),
            settings => Ok(settings?.metrics),
        };
        self.metrics.map_or_else(configured, Ok)
    }

    fn render(&self, address: SocketAddr) -> Result<String> {
        let json =
            serde_json::from_slice::<serde_json::Value>(&fetch(address, "/status.json")?).ok();
        let status = json
            .as_ref()
            .and_then(|json| <Status as serde::Deserialize>::deserialize(json).ok());
        let status = status.with_context(|| {
            format!("what answers on {address} is not this version of tockd; check --metrics")
        })?;
        Ok(match (self.json, self.watch) {
            (true, true) => serde_json::to_string(&json)? + "\n",
            (true, false) => serde_json::to_string_pretty(&json)? + "\n",
            (false, true) => format!("{status}{}", status.latency_bars()),
            (false, false) => status.to_string(),
        })
    }
}
