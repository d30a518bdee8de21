//! The log, on standard error. `TOCKD_LOG=debug` adds detail, such as the BPF verifier's.

use std::io::Write;
use std::sync::{Mutex, PoisonError};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::text::printable;

struct Logger {
    held: Mutex<Option<Vec<u8>>>,
}

static LOGGER: Logger = Logger {
    held: Mutex::new(None),
};

impl Log for Logger {
    /// Libraries are kept out, since a client's bad handshake must not make a line.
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
        match &mut *self.held.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(held) if matches!(record.level(), Level::Warn | Level::Info) => {
                held.extend(line.bytes())
            }
            _ => drop(std::io::stderr().write_all(line.as_bytes())),
        }
    }

    fn flush(&self) {
        let held = self
            .held
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take();
        let _ = std::io::stderr().write_all(&held.unwrap_or_default());
    }
}

pub fn start() {
    let level = std::env::var("TOCKD_LOG")
        .ok()
        .and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(LevelFilter::Info));
    let _ = log::set_logger(&LOGGER);
}

/// Holds lines back until `release`, so that a start that fails shows only why.
pub fn hold() {
    *LOGGER.held.lock().unwrap_or_else(PoisonError::into_inner) = Some(Vec::new());
}

pub fn release() {
    LOGGER.flush();
}

/// Warns of a lasting trouble once, and again only when it changes.
#[derive(Default)]
pub struct WarnOnce(Option<String>);

impl WarnOnce {
    pub fn note<T>(&mut self, what: &str, result: anyhow::Result<T>) -> Option<T> {
        let text = result
            .as_ref()
            .err()
            .map(|error| format!("{what}: {error:#}"));
        if let Some(text) = text.as_ref().filter(|_| text != self.0) {
            log::warn!("{text}");
        }
        self.0 = text;
        result.ok()
    }
}
