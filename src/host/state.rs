//! What is kept between runs. Each file starts with its format's name and version.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, renameat};
use nix::sys::stat::Mode;
use nix::unistd::User;

use super::files::read_text;
use crate::protocol::nts::cookie::Secret;
use crate::sys;

const FREQUENCY: &str = "frequency";
const FREQUENCY_PREFIX: &str = "tockd-frequency-1";
const SECRET: &str = "nts-secret";

/// Held open, so that it can be used after root is given up, whatever its parents allow.
pub struct StateDir {
    folder: File,
    path: PathBuf,
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self> {
        let folder = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(path)
            .and_then(|()| File::open(path));
        let folder = folder.with_context(|| {
            format!(
                "cannot use {} for state; choose another with --state-dir",
                path.display()
            )
        })?;
        Ok(Self {
            folder,
            path: path.into(),
        })
    }

    /// Gives the folder to `user`, unless it is shared with anything else.
    pub fn hand_to(&self, user: &User) -> Result<()> {
        let is_ours = |entry: &fs::DirEntry| {
            [FREQUENCY, SECRET].contains(
                &entry
                    .file_name()
                    .to_string_lossy()
                    .split('.')
                    .next()
                    .unwrap_or_default(),
            )
        };
        let entries: Vec<_> = fs::read_dir(&self.path)?.collect::<Result<_, _>>()?;
        let is_sticky = self.folder.metadata()?.mode() & libc::S_ISVTX != 0;
        if !is_sticky && entries.iter().all(is_ours) {
            let (uid, gid) = (Some(user.uid.as_raw()), Some(user.gid.as_raw()));
            // A hard link could lead to a file that is not ours to give.
            let mut own_files = entries
                .iter()
                .filter(|entry| entry.metadata().is_ok_and(|file| file.nlink() == 1));
            own_files.try_for_each(|entry| std::os::unix::fs::lchown(entry.path(), uid, gid))?;
            std::os::unix::fs::fchown(&self.folder, uid, gid)?;
        }
        Ok(())
    }

    /// A file that makes no sense is set aside with a warning.
    fn read<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        let path = self.path.join(name);
        let file = match openat(
            &self.folder,
            name,
            OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK,
            Mode::empty(),
        ) {
            Err(Errno::ENOENT) => return Ok(None),
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let parsed = read_text(file.into()).and_then(|text| parse(&text));
        if let Err(error) = &parsed {
            let aside = format!("{name}.damaged");
            renameat(&self.folder, name, &self.folder, aside.as_str())
                .with_context(|| format!("cannot set the damaged {} aside", path.display()))?;
            log::warn!(
                "{} is damaged ({error:#}); it is set aside as {aside}",
                path.display()
            );
        }
        Ok(parsed.ok())
    }

    /// Whole or not at all, and for its owner alone.
    fn write(&self, name: &str, text: &str) -> Result<()> {
        let draft = format!("{name}.new");
        let write = || -> Result<()> {
            let _ = nix::unistd::unlinkat(
                &self.folder,
                draft.as_str(),
                nix::unistd::UnlinkatFlags::NoRemoveDir,
            );
            let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
            let mut file = File::from(openat(
                &self.folder,
                draft.as_str(),
                flags,
                Mode::S_IRUSR | Mode::S_IWUSR,
            )?);
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            renameat(&self.folder, draft.as_str(), &self.folder, name)?;
            Ok(self.folder.sync_all()?)
        };
        write().with_context(|| {
            format!(
                "cannot write {}, so give the server's user a state folder of its own",
                self.path.join(name).display()
            )
        })
    }

    pub fn frequency(&self) -> Result<Option<f64>> {
        self.read(FREQUENCY, |text| {
            // The unit after it shows that the number is whole.
            let ppm = text.strip_prefix(FREQUENCY_PREFIX).and_then(|rest| {
                rest.strip_prefix(' ')?
                    .strip_suffix(" ppm\n")?
                    .parse::<f64>()
                    .ok()
            });
            Ok(ppm
                .filter(|ppm| ppm.abs() <= 500.0)
                .with_context(|| format!("expected `{FREQUENCY_PREFIX} NUMBER ppm`"))?
                * 1e-6)
        })
    }

    pub fn save_frequency(&self, frequency: f64) -> Result<()> {
        self.write(
            FREQUENCY,
            &format!("{FREQUENCY_PREFIX} {:.6} ppm\n", frequency * 1e6),
        )
    }

    /// Made on first use.
    pub fn cookie_secret(&self) -> Result<Secret> {
        if let Some(secret) = self.read(SECRET, Secret::parse)? {
            return Ok(secret);
        }
        let secret = Secret(sys::random()?);
        self.write(SECRET, &secret.to_text())?;
        Ok(secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_files_open_and_damaged_ones_are_set_aside() {
        let folder = tempfile::tempdir().unwrap();
        let (state, path) = (StateDir::open(folder.path()).unwrap(), |name| {
            folder.path().join(name)
        });
        assert_eq!(state.frequency().unwrap(), None);
        state.save_frequency(-12.5e-6).unwrap();
        assert_eq!(
            fs::read_to_string(path("frequency")).unwrap(),
            "tockd-frequency-1 -12.500000 ppm\n"
        );
        assert!((state.frequency().unwrap().unwrap() + 12.5e-6).abs() < 1e-15);
        assert!(state.cookie_secret().unwrap() == state.cookie_secret().unwrap());
        assert_eq!(path("nts-secret").metadata().unwrap().mode() & 0o777, 0o600);

        fs::write(path("frequency"), "tockd-frequency-1 -1").unwrap();
        assert_eq!(state.frequency().unwrap(), None);
        assert_eq!(
            fs::read_to_string(path("frequency.damaged")).unwrap(),
            "tockd-frequency-1 -1"
        );
    }
}
