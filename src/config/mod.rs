//! Settings: what they are, and how a file and flags combine into them.

mod latency;
mod merge;
mod reload;
mod settings;
pub mod source;
mod validate;
pub mod values;

pub use merge::Layers;
pub use settings::*;
pub use validate::MAX_SOURCES;
