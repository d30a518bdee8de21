//! Everything that a reload replaces. It is read whole before any of it is used.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::certificate::load_certificate;
use crate::config::source::Authentication;
use crate::config::{DEFAULT_LEAP_FILE, Settings};
use crate::host::files;
use crate::live::Certificate;
use crate::protocol::auth::{Keys, parse_keys};
use crate::protocol::nts::cookie::Secret;
use crate::responder::Policy;
use crate::sys::opener::Opener;
use crate::time::leap_file::LeapTable;

pub struct Reloadable {
    pub policy: Policy,
    pub certificate: Option<Certificate>,
    pub leap_table: Option<LeapTable>,
}

impl Reloadable {
    /// `own_secret` seals cookies unless the settings name a shared one.
    pub fn load(opener: &Opener, settings: &Settings, own_secret: Option<Secret>) -> Result<Self> {
        let shared_secret = settings
            .nts
            .secret
            .as_ref()
            .map(|path| files::parse(opener, path, Secret::parse))
            .transpose()?;
        let certificate = load_certificate(opener, &settings.nts)?;
        let leap_table = match load_leap_table(opener, settings) {
            // Nobody asked for the system's copy, so it cannot stop the server.
            Err(error) if settings.clock.leap_file.is_none() => {
                log::warn!("{error:#}");
                None
            }
            other => other?,
        };
        for path in [&settings.keys.file, &settings.nts.key, &settings.nts.secret]
            .into_iter()
            .flatten()
        {
            if path
                .metadata()
                .is_ok_and(|file| file.permissions().mode() & 0o004 != 0)
            {
                log::warn!(
                    "{0} holds secrets that every user can read; run `chmod o-r {0}`",
                    path.display()
                );
            }
        }
        let secret = shared_secret
            .or(own_secret)
            .filter(|_| certificate.is_some());
        Ok(Self {
            policy: Policy::new(settings, load_keys(opener, settings)?, secret),
            certificate,
            leap_table,
        })
    }
}

/// The files that `load` may read.
pub fn paths(settings: &Settings) -> Vec<PathBuf> {
    let Settings {
        nts, keys, clock, ..
    } = settings;
    [
        &nts.cert,
        &nts.key,
        &nts.secret,
        &keys.file,
        &clock.leap_file,
    ]
    .into_iter()
    .flatten()
    .cloned()
    .collect()
}

pub fn load_leap_table(opener: &Opener, settings: &Settings) -> Result<Option<LeapTable>> {
    let path = settings
        .clock
        .leap_file
        .as_deref()
        .or(Some(Path::new(DEFAULT_LEAP_FILE)).filter(|path| path.exists()));
    path.filter(|path| !path.as_os_str().is_empty())
        .map(|path| files::parse(opener, path, LeapTable::parse))
        .transpose()
}

fn load_keys(opener: &Opener, settings: &Settings) -> Result<Keys> {
    let Some(path) = &settings.keys.file else {
        return Ok(Keys::new());
    };
    files::parse(opener, path, |text| {
        ensure!(
            !text.trim().is_empty(),
            "the file is empty; restore it, or remove keys.file"
        );
        let (mut keys, trusted) = (
            parse_keys(text, settings.keys.format)?,
            &settings.keys.trusted,
        );
        keys.retain(|id, _| trusted.is_empty() || trusted.contains(id));
        let of_sources = settings
            .source
            .iter()
            .filter_map(|source| match source.authentication {
                Authentication::Key(id) => Some(id),
                _ => None,
            });
        for id in of_sources
            .chain(settings.broadcast.key)
            .chain(settings.keys.peers.iter().chain(trusted).copied())
        {
            ensure!(
                keys.contains_key(&id),
                "key {id} is named in the settings; add it to this file, and to keys.trusted if that is set"
            );
        }
        Ok(keys)
    })
}
