//! `tockd clients`: fetches a running server's `/clients.json`, and shows it.

use std::io::Write;

use anyhow::{Result, anyhow};

use super::monitor_flags::MonitorFlags;
use crate::client::http::fetch;
use crate::stats::senders::ClientList;
use crate::text::printable;

/// So many fit on a terminal of 24 rows.
const SHOWN_CLIENTS: usize = 20;

#[derive(clap::Args)]
pub struct ShowClients {
    /// Print /clients.json, which lists up to 100
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    monitor: MonitorFlags,
}

impl ShowClients {
    pub fn run(self) -> Result<()> {
        let address = self.monitor.address()?;
        let body = fetch(address, "/clients.json")?;
        // A refusal comes as a line of text.
        let list: ClientList = serde_json::from_slice(&body).map_err(|_| {
            let text = String::from_utf8_lossy(&body);
            anyhow!(
                "{address} gives no list of clients: {:.200}",
                printable(text.trim())
            )
        })?;
        let mut out = std::io::stdout();
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&list)?)?);
        }
        writeln!(
            out,
            "{:26}{:>14}{:>14}{:>14}",
            "address", "requests", "limited", "denied"
        )?;
        for client in list.clients.iter().take(SHOWN_CLIENTS) {
            let address = printable(&client.address);
            writeln!(
                out,
                "{address:26}{:>14}{:>14}{:>14}",
                client.requests, client.limited, client.denied
            )?;
        }
        Ok(writeln!(
            out,
            "These are estimates, in which a request counts for half after ten minutes."
        )?)
    }
}
