//! The flags by which `tockd status` and `tockd clients` find the running server.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;

use super::flags::ServeFlags;
use crate::config::Settings;
use crate::config::values::parse_local_address;
use crate::sys::opener::Opener;

#[derive(clap::Args)]
pub struct MonitorFlags {
    /// The server's metrics address [default: that in the configuration file]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_local_address)]
    metrics: Option<SocketAddr>,
    /// The configuration file [default: /etc/tockd/tockd.toml, if it can be read]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl MonitorFlags {
    pub fn address(&self) -> Result<SocketAddr> {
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
}
