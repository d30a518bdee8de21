//! The flags that `tockd query` and `tockd-load` share.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::key_exchange::{exchange_keys, trusted_roots};
use crate::association::exchange::Credentials;
use crate::config::values::Host;
use crate::host::{addresses, files};
use crate::protocol::auth::{KeyFormat, parse_keys};
use crate::protocol::ntp;
use crate::sys::clock;
use crate::sys::opener::Opener;

#[derive(clap::Args)]
pub struct ClientOptions {
    /// The server; with --nts, PORT is that of its key exchange
    #[arg(value_name = "HOST[:PORT]")]
    pub server: Host,
    /// Authenticate with Network Time Security
    #[arg(long, conflicts_with = "key")]
    pub nts: bool,
    /// Trust the certificate authorities in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE", requires = "nts")]
    trust: Option<PathBuf>,
    /// Authenticate with this symmetric key
    #[arg(long, value_name = "ID", requires = "key_file")]
    key: Option<u32>,
    /// The file that holds the key
    #[arg(long, value_name = "FILE", requires = "key")]
    key_file: Option<PathBuf>,
    /// Whose format the key file is in
    #[arg(long, value_name = "FORMAT", requires = "key")]
    key_format: Option<KeyFormat>,
    /// Ask for interleaved replies, which carry true departure times
    #[arg(long)]
    pub interleaved: bool,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl ClientOptions {
    /// The addresses to try, and how to sign requests to them.
    pub fn prepare(&self) -> Result<(Vec<SocketAddr>, Credentials)> {
        let opener = Opener::default();
        if self.nts {
            let roots = trusted_roots(&opener, self.trust.as_deref())?;
            let (session, server) =
                exchange_keys(&self.server, &roots, clock::real().whole_seconds())?;
            return Ok((vec![server], Credentials::Nts(session)));
        }
        let credentials = match self.key.zip(self.key_file.as_ref()) {
            Some((id, path)) => Credentials::Key(files::parse(&opener, path, |text| {
                parse_keys(text, self.key_format)?
                    .remove(&id)
                    .with_context(|| format!("there is no key {id} in it"))
            })?),
            None => Credentials::None,
        };
        Ok((addresses::resolve(&self.server, ntp::PORT)?, credentials))
    }
}
