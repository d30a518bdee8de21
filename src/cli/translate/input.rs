//! Gathers the lines of a configuration and of the files that it includes, in the order in which
//! its daemon would read them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::remarks::{Grade, Remarks};
use crate::host::files;
use crate::sys::opener::{Access, Opener};
use crate::text;

/// Both daemons limit the depth of includes. The limit on files ends a file that includes itself
/// several times.
const MAX_DEPTH: usize = 10;
const MAX_FILES: usize = 1000;
/// The only directives that chrony takes from a file in a `sourcedir`.
const SOURCE_DIRECTIVES: [&str; 3] = ["server", "pool", "peer"];

/// Where the files come from.
pub trait Files {
    fn read(&self, path: &Path) -> Result<String>;

    /// The paths that match a shell pattern, in order. A folder that is not there has none.
    fn matching(&self, pattern: &str) -> Result<Vec<PathBuf>>;
}

pub struct Disk;

impl Files for Disk {
    fn read(&self, path: &Path) -> Result<String> {
        let file = files::open(&Opener::default(), path, Access::Read)?;
        files::read_bytes(file)
            .and_then(|bytes| decode_leniently(&bytes))
            .with_context(|| path.display().to_string())
    }

    fn matching(&self, pattern: &str) -> Result<Vec<PathBuf>> {
        Ok(glob::glob(pattern)?.collect::<Result<_, _>>()?)
    }
}

/// The other daemons take any bytes in a comment, and old files have Latin-1 there.
fn decode_leniently(bytes: &[u8]) -> Result<String> {
    match text::decode(bytes) {
        Err(_) if !bytes.contains(&0) => text::decode(String::from_utf8_lossy(bytes).as_bytes()),
        decoded => decoded,
    }
}

/// A line that is neither empty nor a comment.
pub struct Line {
    /// Its number, after its file's name if that is an included one.
    place: String,
    pub text: String,
    /// Its first word, in lower case.
    pub directive: String,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: `{}`", self.place, self.text)
    }
}

impl Line {
    /// Whether the line only names other files, whose lines follow it.
    pub fn is_include(&self) -> bool {
        ["include", "includefile", "confdir", "sourcedir"].contains(&self.directive.as_str())
    }
}

pub fn read(files: &dyn Files, path: &Path, remarks: &mut Remarks) -> Result<Vec<Line>> {
    let mut reader = Reader {
        files,
        remarks,
        lines: Vec::new(),
        files_read: 0,
    };
    reader.read_file(path, 0, false)?;
    Ok(reader.lines)
}

struct Reader<'a> {
    files: &'a dyn Files,
    remarks: &'a mut Remarks,
    lines: Vec<Line>,
    files_read: usize,
}

impl Reader<'_> {
    fn read_file(&mut self, path: &Path, depth: usize, has_only_sources: bool) -> Result<()> {
        self.files_read += 1;
        ensure!(
            depth <= MAX_DEPTH && self.files_read <= MAX_FILES,
            "the files include each other without end"
        );
        let file = match depth {
            0 => String::new(),
            _ => format!("{}, ", path.display()),
        };
        for (text, number) in self.files.read(path)?.lines().zip(1..) {
            let text = text.split('#').next().unwrap_or_default().trim();
            let Some(first_word) = text.split_whitespace().next() else {
                continue;
            };
            let line = Line {
                place: format!("{file}line {number}"),
                text: text.into(),
                directive: first_word.to_ascii_lowercase(),
            };
            let is_allowed = !has_only_sources || SOURCE_DIRECTIVES.contains(&&*line.directive);
            if is_allowed && !text.starts_with(['!', ';', '%']) {
                self.take_line(line, path, depth);
            }
        }
        Ok(())
    }

    fn take_line(&mut self, line: Line, within: &Path, depth: usize) {
        let description = line.to_string();
        let is_sourcedir = line.directive == "sourcedir";
        let included = self.included_by(&line, within);
        self.lines.push(line);
        let result = included.and_then(|paths| {
            let mut paths = paths.iter();
            paths.try_for_each(|path| self.read_file(path, depth + 1, is_sourcedir))
        });
        if let Err(error) = result {
            // What could not be read may deny clients.
            let grade = if is_sourcedir {
                Grade::Lost
            } else {
                Grade::Refused
            };
            self.remarks.add(grade, format!("{description}: {error:#}"));
        } else if is_sourcedir {
            let text = format!("{description}: its servers were copied, and are not read again");
            self.remarks.add(Grade::Note, text);
        }
    }

    fn included_by(&self, line: &Line, within: &Path) -> Result<Vec<PathBuf>> {
        let arguments: Vec<_> = line.text.split_whitespace().skip(1).collect();
        let first = || arguments.first().context("it lacks an argument");
        match line.directive.as_str() {
            "include" if first()?.contains(['*', '?', '[']) => self.files.matching(first()?),
            "include" => Ok(vec![first()?.into()]),
            "includefile" => {
                let folder = within.parent().unwrap_or(Path::new(""));
                let path = folder.join(first()?.trim_matches('"'));
                let in_folder = self.in_folders(&[&path.to_string_lossy()], "conf")?;
                Ok(if in_folder.is_empty() {
                    vec![path]
                } else {
                    in_folder
                })
            }
            "confdir" => self.in_folders(&arguments, "conf"),
            "sourcedir" => self.in_folders(&arguments, "sources"),
            _ => Ok(Vec::new()),
        }
    }

    /// The files with this extension, by name. A name that is in several folders counts in the
    /// first.
    fn in_folders(&self, folders: &[&str], extension: &str) -> Result<Vec<PathBuf>> {
        let mut by_name = BTreeMap::new();
        for folder in folders {
            let pattern = format!("{}/*.{extension}", glob::Pattern::escape(folder));
            for path in self.files.matching(&pattern)? {
                let name = path.file_name().unwrap_or_default().to_owned();
                by_name.entry(name).or_insert(path);
            }
        }
        Ok(by_name.into_values().collect())
    }
}
