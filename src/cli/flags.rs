//! The flags that say how to serve, and how they combine with the file.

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
    pub fn file(&self) -> Option<PathBuf> {
        self.config.clone().or_else(|| {
            Path::new(DEFAULT_FILE)
                .try_exists()
                .unwrap_or(true)
                .then(|| DEFAULT_FILE.into())
        })
    }

    pub fn layers(&self, opener: &Opener, file: Option<&Path>) -> Result<Layers> {
        let mut layers = file
            .map(|path| files::parse(opener, path, Layers::from_file))
            .transpose()?
            .unwrap_or_default();
        assign(&mut layers, &self.set)?;
        let lists = [
            ("source", &self.source),
            ("interface", &self.interface),
            ("listen", &self.listen),
        ];
        let lists = lists
            .into_iter()
            .filter(|(_, list)| !list.is_empty())
            .map(|(key, list)| (key, list.clone().into()));
        let singles = [
            ("metrics", &self.metrics),
            ("state_dir", &self.state_dir),
            ("record", &self.record),
        ];
        let singles = singles
            .into_iter()
            .filter_map(|(key, value)| Some((key, value.clone()?.into())));
        for (key, value) in lists.chain(singles) {
            layers
                .set(key, value)
                .with_context(|| format!("--{}", key.replace('_', "-")))?;
        }
        Ok(layers)
    }

    pub fn settings(&self, opener: &Opener, file: Option<&Path>) -> Result<Settings> {
        self.layers(opener, file)?.finish()
    }
}

pub fn assign(layers: &mut Layers, assignments: &[String]) -> Result<()> {
    assignments.iter().try_for_each(|assignment| {
        layers
            .assign(assignment)
            .with_context(|| format!("--set {assignment}"))
    })
}
