//! The flags that `tockd query` and `tockd-load` share: which server to ask, and how.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::key_exchange::{at_any_address, exchange_keys};
use super::trust::{Date, Trust};
use crate::association::Credentials;
use crate::config::values::Host;
use crate::host::{addresses, files};
use crate::protocol::auth::{Key, KeyFormat, parse_keys};
use crate::protocol::nts::{self, Aead};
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
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE", requires = "nts")]
    trust: Option<PathBuf>,
    /// Offer only this AEAD algorithm: 15 is AES-SIV-CMAC-256, and 30 is AES-128-GCM-SIV
    #[arg(long, value_name = "ID", requires = "nts")]
    aead: Option<Aead>,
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
    /// Resolves the server's name, and reads the key or runs the NTS key exchange. Returns the
    /// addresses to try, and the credentials to use with them.
    pub fn prepare(&self, default_port: u16) -> Result<(Vec<SocketAddr>, Credentials)> {
        let opener = Opener::default();
        if self.nts {
            let trust = Trust::load(&opener, self.trust.as_deref(), &[])?;
            let date = Date::Known(clock::real().whole_seconds());
            let key_servers = addresses::resolve(&self.server, nts::KEY_EXCHANGE_PORT)?;
            let algorithms = self.aead.map_or(Aead::ALL.into(), |aead| vec![aead]);
            let exchange =
                |address| exchange_keys(&self.server, address, &trust, date, &algorithms);
            let exchanged = at_any_address(&key_servers, exchange)?;
            return Ok((exchanged.servers, Credentials::Nts(exchanged.session)));
        }
        let credentials = match (self.key, &self.key_file) {
            (Some(id), Some(path)) => Credentials::Key(self.read_key(&opener, path, id)?),
            _ => Credentials::None,
        };
        let servers = addresses::resolve(&self.server, default_port)?;
        Ok((servers, credentials))
    }

    fn read_key(&self, opener: &Opener, path: &Path, id: u32) -> Result<Key> {
        files::parse(opener, path, |text| {
            let mut keys = parse_keys(text, self.key_format)?;
            keys.remove(&id)
                .with_context(|| format!("there is no key {id} in it"))
        })
    }
}
