//! The server's flags, which several commands share, and how they override the configuration file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::config::{DEFAULT_FILE, Layers, Settings};
use crate::host::files;
use crate::sys::opener::Opener;

#[derive(Clone, Default, clap::Args)]
pub struct ServeFlags {
    /// The configuration file [default: /etc/tockd/tockd.toml, if present]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A source of time, such as gps:/dev/ttyS0,pps=/dev/pps0; repeatable
    #[arg(long, value_name = "SPEC")]
    pub source: Vec<String>,
    /// Answer through AF_XDP on each queue of this interface; repeatable
    #[arg(long, value_name = "NAME")]
    pub interface: Vec<String>,
    /// An address to serve on; repeatable [default: every address, port 123]
    #[arg(long, value_name = "ADDR:PORT")]
    pub listen: Vec<String>,
    /// Where the dashboard and metrics are served [default: 127.0.0.1:9123]
    #[arg(long, value_name = "ADDR:PORT")]
    pub metrics: Option<String>,
    /// Where the frequency and the cookie secret are kept [default: /var/lib/tockd]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<String>,
    /// Record a trace for `tockd replay`
    #[arg(long, value_name = "FILE")]
    pub record: Option<String>,
    /// Set any key of the file, such as clock.discipline=ntp; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl ServeFlags {
    /// The configuration file to read: that of `--config`, or else the default one if it exists.
    pub fn file(&self) -> Option<PathBuf> {
        if self.config.is_some() {
            return self.config.clone();
        }
        // If its existence cannot be told, the attempt to read the file will report why.
        let may_exist = Path::new(DEFAULT_FILE).try_exists().unwrap_or(true);
        may_exist.then(|| DEFAULT_FILE.into())
    }

    /// Reads `file`, overrides it with each `--set`, and overrides those with the other flags.
    pub fn layers(&self, opener: &Opener, file: Option<&Path>) -> Result<Layers> {
        let mut layers = match file {
            Some(path) => files::parse(opener, path, Layers::from_file)?,
            None => Layers::default(),
        };
        assign(&mut layers, &self.set)?;
        for (key, values) in [
            ("source", &self.source),
            ("interface", &self.interface),
            ("listen", &self.listen),
        ] {
            if !values.is_empty() {
                set_from_flag(&mut layers, key, values.clone().into())?;
            }
        }
        for (key, value) in [
            ("metrics", &self.metrics),
            ("state_dir", &self.state_dir),
            ("record", &self.record),
        ] {
            if let Some(value) = value {
                set_from_flag(&mut layers, key, value.clone().into())?;
            }
        }
        Ok(layers)
    }

    /// The validated settings that `file` and these flags make together.
    pub fn settings(&self, opener: &Opener, file: Option<&Path>) -> Result<Settings> {
        self.layers(opener, file)?.finish()
    }
}

/// Sets `key`, and names the flag of the same name in any error.
fn set_from_flag(layers: &mut Layers, key: &str, value: toml::Value) -> Result<()> {
    layers
        .set(key, value)
        .with_context(|| format!("--{}", key.replace('_', "-")))
}

/// Applies the `KEY=VALUE` arguments of `--set`, in order.
pub fn assign(layers: &mut Layers, assignments: &[String]) -> Result<()> {
    for assignment in assignments {
        layers
            .assign(assignment)
            .with_context(|| format!("--set {assignment}"))?;
    }
    Ok(())
}
