//! Reads the files that people write. Every error names the file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::sys::opener::{Access, Opener};
use crate::text::{self, MAX_FILE_BYTES};

pub fn open(opener: &Opener, path: &Path, access: Access) -> Result<File> {
    opener
        .open(path, access)
        .map_err(|error| explain(path, &error))
}

fn explain(path: &Path, error: &io::Error) -> anyhow::Error {
    let cause = match error.kind() {
        io::ErrorKind::NotFound if path.starts_with("/dev") => {
            "there is no such device; `tockd check` lists those that there are".into()
        }
        io::ErrorKind::NotFound => "there is no such file; check the path".into(),
        io::ErrorKind::PermissionDenied => {
            "permission denied; give the server's user or its group access, or start it afresh as root".into()
        }
        _ => error.to_string(),
    };
    anyhow!("{}: {cause}", path.display())
}

pub fn read_text(file: File) -> Result<String> {
    // It was opened without blocking, which would cut short a pipe that is still being written.
    nix::fcntl::fcntl(
        &file,
        nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::empty()),
    )?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "the file is over the limit of 1 MiB; check that it is the right one"
    );
    text::decode(&bytes)
}

pub fn parse<T>(opener: &Opener, path: &Path, parser: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let file = open(opener, path, Access::Read)?;
    read_text(file)
        .and_then(|text| parser(&text))
        .with_context(|| path.display().to_string())
}

pub fn certificates(opener: &Opener, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse(opener, path, |text| {
        let chain = CertificateDer::pem_slice_iter(text.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .ok();
        chain
            .filter(|chain| !chain.is_empty())
            .context("expected certificates in PEM form")
    })
}

/// A file of any size, or standard input for `-`.
pub fn stream(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(BufReader::new(
        File::open(path).map_err(|error| explain(path, &error))?,
    )))
}
