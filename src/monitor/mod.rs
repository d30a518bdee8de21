//! What operators see: status, metrics, the dashboard and mode 6.

mod context;
mod history;
pub mod http;
mod metrics;
pub mod ntpq;
mod observer;
mod source_alarms;
mod stamp_watch;
pub mod status;
pub mod terminal;

pub use context::MonitorContext;
