//! The log, on standard error. `TOCKD_LOG=debug` adds detail, such as the BPF verifier's.

use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::text::printable;

struct Logger {
    /// The lines that are being held back. It is `Some` between `hold` and `release`.
    held: Mutex<Option<Vec<u8>>>,
}

impl Logger {
    fn held(&self) -> MutexGuard<'_, Option<Vec<u8>>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

static LOGGER: Logger = Logger {
    held: Mutex::new(None),
};

impl Log for Logger {
    /// Libraries may not log, or any client could fill the log with bad TLS handshakes.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("tockd")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let text = record.args().to_string();
        let line = match record.level() {
            Level::Error => format!("error: {}\n", printable(&text)),
            Level::Warn => format!("warning: {}\n", printable(&text)),
            Level::Info => format!("{}\n", printable(&text)),
            Level::Debug | Level::Trace => format!("{}\n", text.trim_end()),
        };
        let can_wait = matches!(record.level(), Level::Warn | Level::Info);
        match &mut *self.held() {
            Some(held) if can_wait => held.extend(line.bytes()),
            _ => write_to_stderr(line.as_bytes()),
        }
    }

    fn flush(&self) {
        let held = self.held().take();
        write_to_stderr(&held.unwrap_or_default());
    }
}

/// A closed standard error must not stop the server, so a failure is ignored.
fn write_to_stderr(bytes: &[u8]) {
    let _ = std::io::stderr().write_all(bytes);
}

/// Installs the logger, at the level that `TOCKD_LOG` names.
pub fn start() {
    let level = std::env::var("TOCKD_LOG")
        .ok()
        .and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(LevelFilter::Info));
    let _ = log::set_logger(&LOGGER);
}

/// Holds back warnings and notices until `release`, so that a failed start shows only its error.
pub fn hold() {
    *LOGGER.held() = Some(Vec::new());
}

/// Writes the lines that were held back, and stops holding.
pub fn release() {
    LOGGER.flush();
}

/// Warns of a lasting failure once, and again only when it changes or comes back.
#[derive(Default)]
pub struct WarnOnce {
    last_warning: Option<String>,
}

impl WarnOnce {
    /// Turns `result` into an `Option`. An error is logged after `context`, unless it is a repeat.
    pub fn ok_or_warn<T>(&mut self, context: &str, result: anyhow::Result<T>) -> Option<T> {
        match result {
            Ok(value) => {
                self.last_warning = None;
                Some(value)
            }
            Err(error) => {
                let warning = format!("{context}: {error:#}");
                if self.last_warning.as_ref() != Some(&warning) {
                    log::warn!("{warning}");
                }
                self.last_warning = Some(warning);
                None
            }
        }
    }
}
