//! The state that is kept between runs: the oscillator's frequency and the NTS cookie secret.
//! Each file starts with its format's name and version.

use std::fs::{self, DirEntry, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, renameat};
use nix::sys::stat::Mode;
use nix::unistd::{Uid, UnlinkatFlags, User, unlinkat};

use super::files::{read_text, require_writable};
use crate::protocol::nts::cookie::Secret;
use crate::sys;

const FREQUENCY_FILE: &str = "frequency";
const FREQUENCY_PREFIX: &str = "tockd-frequency-1";
/// NTP's frequency tolerance. A saved frequency beyond it is taken for damage.
const MAX_FREQUENCY_PPM: f64 = 500.0;
const SECRET_FILE: &str = "nts-secret";
/// The mode of the folder under a shared user, and the bits that mark a folder such as /tmp.
const SHARED_USER_MODE: u32 = 0o1770;
const PUBLIC_BITS: u32 = 0o1002;

fn cannot_use(path: &Path) -> String {
    format!(
        "cannot use {} for state; choose another with --state-dir",
        path.display()
    )
}

/// Checks that `StateDir::open` would find the folder or could make it.
pub fn verify(path: &Path) -> Result<()> {
    if path.is_dir() {
        return File::open(path).map(drop).with_context(|| cannot_use(path));
    }
    let is_missing = |folder: &&Path| !folder.exists() && !folder.as_os_str().is_empty();
    let first_missing = path.ancestors().take_while(is_missing).last();
    let can_be_made = first_missing.is_some_and(|folder| require_writable(folder).is_ok());
    can_be_made.then_some(()).with_context(|| cannot_use(path))
}

/// The state folder. It is held open, so that it can be used after root is given up, whatever the
/// permissions of its parents.
pub struct StateDir {
    folder: File,
    path: PathBuf,
}

impl StateDir {
    /// Opens the folder, and makes it first if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let folder = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(path)
            .and_then(|()| File::open(path));
        let folder = folder.with_context(|| cannot_use(path))?;
        Ok(Self {
            folder,
            path: path.into(),
        })
    }

    /// Lets `user` save the state, unless the folder is not tockd's own: it is open to all, as /tmp
    /// is, or it holds other files.
    ///
    /// A user that other programs share gets only the frequency. The folder and the secret stay
    /// root's, and the sticky bit keeps that user from replacing the secret.
    pub fn hand_over(&self, user: &User, is_shared: bool) -> Result<()> {
        let entries: Vec<_> = fs::read_dir(&self.path)?.collect::<Result<_, _>>()?;
        let is_public = self.folder.metadata()?.mode() & PUBLIC_BITS == PUBLIC_BITS;
        if is_public || !entries.iter().all(is_state_file) {
            return Ok(());
        }
        let owner = |is_private: bool| match is_private && is_shared {
            true => Some(Uid::effective().as_raw()),
            false => Some(user.uid.as_raw()),
        };
        let gid = Some(user.gid.as_raw());
        for entry in entries {
            let is_secret = entry.file_name().to_string_lossy().starts_with(SECRET_FILE);
            let file = entry.metadata()?;
            // A hard link could lead to a file that is not ours to give.
            if file.nlink() == 1 && !(is_secret && self.is_planted(&file)) {
                lchown(entry.path(), owner(is_secret), gid)?;
            }
        }
        if is_shared {
            self.folder
                .set_permissions(Permissions::from_mode(SHARED_USER_MODE))?;
        }
        fchown(&self.folder, owner(true), gid)?;
        Ok(())
    }

    /// Whether someone else has put this file in a folder that several users may write.
    fn is_planted(&self, file: &fs::Metadata) -> bool {
        let is_sticky =
            |folder: fs::Metadata| folder.mode() & libc::S_ISVTX != 0 && folder.uid() != file.uid();
        self.folder.metadata().is_ok_and(is_sticky) && file.uid() != Uid::effective().as_raw()
    }

    /// Reads and parses the file `name`. `None` if it is missing or damaged; a damaged file is set
    /// aside with a warning.
    fn read<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        let path = self.path.join(name);
        let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        let file = match openat(&self.folder, name, flags, Mode::empty()) {
            Err(Errno::ENOENT) => return Ok(None),
            other => other.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let file = File::from(file);
        let parsed = if name == SECRET_FILE && self.is_planted(&file.metadata()?) {
            Err(anyhow!("another user has put it there"))
        } else {
            read_text(file).and_then(|text| parse(&text))
        };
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

    fn write(&self, name: &str, text: &str) -> Result<()> {
        self.replace_atomically(name, text).with_context(|| {
            format!(
                "cannot write {}, so give the server's user a state folder of its own",
                self.path.join(name).display()
            )
        })
    }

    /// Writes a draft that only its owner can read, and renames it over the file `name`. So a crash
    /// leaves either the old file or the new one.
    fn replace_atomically(&self, name: &str, text: &str) -> Result<()> {
        let draft = format!("{name}.new");
        // A crash may have left a draft behind.
        let _ = unlinkat(&self.folder, draft.as_str(), UnlinkatFlags::NoRemoveDir);
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
        let mode = Mode::S_IRUSR | Mode::S_IWUSR;
        let mut file = File::from(openat(&self.folder, draft.as_str(), flags, mode)?);
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        renameat(&self.folder, draft.as_str(), &self.folder, name)?;
        self.folder.sync_all()?;
        Ok(())
    }

    /// The saved frequency, as a fraction, if there is one.
    pub fn frequency(&self) -> Result<Option<f64>> {
        self.read(FREQUENCY_FILE, |text| {
            parse_frequency(text)
                .with_context(|| format!("expected `{FREQUENCY_PREFIX} NUMBER ppm`"))
        })
    }

    pub fn save_frequency(&self, frequency: f64) -> Result<()> {
        let text = format!("{FREQUENCY_PREFIX} {:.6} ppm\n", frequency * 1e6);
        self.write(FREQUENCY_FILE, &text)
    }

    /// The secret behind this server's NTS cookies. It is made and saved on first use.
    pub fn cookie_secret(&self) -> Result<Secret> {
        if let Some(secret) = self.read(SECRET_FILE, Secret::parse)? {
            return Ok(secret);
        }
        let secret = Secret(sys::random()?);
        self.write(SECRET_FILE, &secret.to_text())?;
        Ok(secret)
    }
}

/// Whether `entry` is one of tockd's files, or a `.new` or `.damaged` copy of one.
fn is_state_file(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    let name = name.to_string_lossy();
    matches!(name.split('.').next(), Some(FREQUENCY_FILE | SECRET_FILE))
}

fn parse_frequency(text: &str) -> Option<f64> {
    let rest = text.strip_prefix(FREQUENCY_PREFIX)?.strip_prefix(' ')?;
    // The unit after the number shows that the file was not cut short.
    let ppm: f64 = rest.strip_suffix(" ppm\n")?.parse().ok()?;
    (ppm.abs() <= MAX_FREQUENCY_PPM).then_some(ppm * 1e-6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_files_open_and_damaged_ones_are_set_aside() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(folder.path()).unwrap();
        let path = |name| folder.path().join(name);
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
