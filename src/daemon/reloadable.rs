//! Everything that a reload replaces. All of it is read before any of it is used, so a reload that
//! fails changes nothing.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::certificate::load_certificate;
use crate::config::source::Authentication;
use crate::config::{DEFAULT_LEAP_FILE, Settings};
use crate::host::files;
use crate::protocol::auth::{Keys, parse_keys, unsupported_lines};
use crate::protocol::nts::cookie::Secret;
use crate::protocol::nts::pool::PoolTokens;
use crate::responder::Policy;
use crate::shared::nts::Certificate;
use crate::sys::opener::Opener;
use crate::time::leap_file::LeapTable;

pub struct Reloadable {
    pub policy: Policy,
    pub certificate: Option<Certificate>,
    pub leap_table: Option<LeapTable>,
}

impl Reloadable {
    /// Reads the files that `settings` name. NTS cookies are sealed with `own_secret`, unless the
    /// settings name a secret that several servers share.
    pub fn load(opener: &Opener, settings: &Settings, own_secret: Option<Secret>) -> Result<Self> {
        let shared_secret = settings
            .nts
            .secret
            .as_ref()
            .map(|path| files::parse(opener, path, Secret::parse))
            .transpose()?;
        let certificate = load_certificate(opener, &settings.nts)?;
        let leap_table = match load_leap_table(opener, settings) {
            // The operator did not ask for the system's leap file, so a bad one is only a warning.
            Err(error) if settings.clock.leap_file.is_none() => {
                log::warn!("{error:#}");
                None
            }
            other => other?,
        };
        warn_of_readable_secrets(settings);
        let secret = shared_secret
            .or(own_secret)
            .filter(|_| certificate.is_some());
        let mut policy = Policy::new(settings, load_keys(opener, settings)?, secret);
        if let Some(path) = &settings.nts.pool_tokens {
            policy.pool_tokens = files::parse(opener, path, PoolTokens::parse)?;
        }
        Ok(Self {
            policy,
            certificate,
            leap_table,
        })
    }
}

fn warn_of_readable_secrets(settings: &Settings) {
    let secret_files = [
        &settings.keys.file,
        &settings.nts.key,
        &settings.nts.secret,
        &settings.nts.pool_tokens,
    ];
    for path in secret_files.into_iter().flatten() {
        if let Ok(metadata) = path.metadata()
            && metadata.permissions().mode() & libc::S_IROTH != 0
        {
            log::warn!(
                "{0} holds secrets that every user can read; run `chmod o-r {0}`",
                path.display()
            );
        }
    }
}

/// The files that `settings` name for `Reloadable::load` to read.
pub fn paths(settings: &Settings) -> Vec<PathBuf> {
    let paths = [
        &settings.nts.cert,
        &settings.nts.key,
        &settings.nts.secret,
        &settings.nts.pool_tokens,
        &settings.keys.file,
        &settings.clock.leap_file,
    ];
    paths.into_iter().flatten().cloned().collect()
}

/// Reads the configured leap file, or else the system's if there is one. An empty
/// `clock.leap_file` means that no file is read.
pub fn load_leap_table(opener: &Opener, settings: &Settings) -> Result<Option<LeapTable>> {
    let system_file = Path::new(DEFAULT_LEAP_FILE);
    let path = match settings.clock.leap_file.as_deref() {
        Some(path) if !path.as_os_str().is_empty() => path,
        None if system_file.exists() => system_file,
        _ => return Ok(None),
    };
    files::parse(opener, path, LeapTable::parse).map(Some)
}

/// Reads the trusted symmetric keys, and checks that they include every key that the settings name.
fn load_keys(opener: &Opener, settings: &Settings) -> Result<Keys> {
    let Some(path) = &settings.keys.file else {
        return Ok(Keys::new());
    };
    files::parse(opener, path, |text| {
        ensure!(
            !text.trim().is_empty(),
            "the file is empty; restore it, or remove keys.file"
        );
        let mut keys = parse_keys(text, settings.keys.format)?;
        for number in unsupported_lines(text) {
            log::warn!(
                "{}: line {number}: this key is left out; tockd has AES128, AES256, SHA256, SHA1 \
                 and MD5",
                path.display()
            );
        }
        let trusted = &settings.keys.trusted;
        keys.retain(|id, _| trusted.is_empty() || trusted.contains(id));
        let unusable: Vec<_> = trusted.iter().filter(|id| !keys.contains_key(id)).collect();
        if !unusable.is_empty() {
            log::warn!(
                "{}: keys.trusted names {unusable:?}, which tockd has not read from it",
                path.display()
            );
        }
        for id in named_key_ids(settings) {
            ensure!(
                keys.contains_key(&id),
                "key {id} is named in the settings; add it to this file with a type that tockd has, \
                 and to keys.trusted if that is set"
            );
        }
        Ok(keys)
    })
}

fn named_key_ids(settings: &Settings) -> Vec<u32> {
    let mut ids = Vec::new();
    for source in &settings.source {
        if let Authentication::Key(id) = source.authentication {
            ids.push(id);
        }
    }
    ids.extend(settings.broadcast.key);
    ids.extend(&settings.keys.peers);
    ids
}
