//! Opens devices, and reads configuration, key and certificate files. Every error names the file.

use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::{AccessFlags, eaccess};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use zeroize::Zeroizing;

use crate::sys::opener::{Access, Opener};
use crate::text::{self, MAX_FILE_BYTES};

/// The error of a file or device that is not there, or is in use, and may yet become free.
#[derive(Debug)]
pub struct Unavailable(pub String);

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unavailable {}

pub fn open(opener: &Opener, path: &Path, access: Access) -> Result<File> {
    opener
        .open(path, access)
        .map_err(|error| explain(path, &error))
}

/// Words a failure to open `path`, with the remedy if it is a common one.
fn explain(path: &Path, error: &io::Error) -> anyhow::Error {
    let cause = match error.kind() {
        io::ErrorKind::NotFound if path.starts_with("/dev") => {
            "there is no such device; `tockd check` lists those that there are".into()
        }
        io::ErrorKind::NotFound => "there is no such file; check the path".into(),
        io::ErrorKind::PermissionDenied => {
            "permission denied; give the server's user or its group access, \
             or start it afresh as root"
                .into()
        }
        io::ErrorKind::ResourceBusy => "it is in use by another program; stop that one".into(),
        _ => error.to_string(),
    };
    let text = format!("{}: {cause}", path.display());
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO | libc::EIO | libc::EBUSY) => {
            Unavailable(text).into()
        }
        _ => anyhow!(text),
    }
}

/// Checks that a file could be made or replaced at `path`, without making it.
pub fn require_writable(path: &Path) -> Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let folder = folder.unwrap_or(Path::new("."));
    let is_socket = path
        .metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    let target = if path.exists() && !is_socket {
        path
    } else {
        folder
    };
    ensure!(
        !path.is_dir() && folder.is_dir() && eaccess(target, AccessFlags::W_OK).is_ok(),
        "cannot write {}; name a file in a folder that exists and is writable",
        path.display()
    );
    Ok(())
}

/// Reads a whole file of up to `MAX_FILE_BYTES`. It may hold keys, so its bytes are wiped once they
/// have been used.
pub fn read_bytes(file: File) -> Result<Zeroizing<Vec<u8>>> {
    // The file was opened non-blocking, which would cut short a pipe that is still being written.
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let length = file.metadata()?.len().min(MAX_FILE_BYTES as u64);
    let mut bytes = Zeroizing::new(Vec::with_capacity(length as usize + 1));
    file.take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "the file is over the limit of 1 MiB; check that it is the right one"
    );
    Ok(bytes)
}

/// Reads a whole text file, in any encoding that `text::decode` knows.
pub fn read_text(file: File) -> Result<Zeroizing<String>> {
    text::decode(&read_bytes(file)?).map(Zeroizing::new)
}

/// Reads the text file at `path`, and returns what `parser` makes of it.
pub fn parse<T>(opener: &Opener, path: &Path, parser: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let file = open(opener, path, Access::Read)?;
    read_text(file)
        .and_then(|text| parser(&text))
        .with_context(|| path.display().to_string())
}

/// Reads the certificates in a PEM file. On success there is at least one.
pub fn certificates(opener: &Opener, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse(opener, path, |text| {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        match chain {
            Ok(chain) if !chain.is_empty() => Ok(chain),
            _ => bail!("expected certificates in PEM form"),
        }
    })
}

/// Opens a file of any size to be read piece by piece, or standard input for `-`.
pub fn stream(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    let file = File::open(path).map_err(|error| explain(path, &error))?;
    Ok(Box::new(BufReader::new(file)))
}
