//! Symmetric keys: their files and their MACs.

mod key;
mod key_file;

pub use key::{Key, Keys};
pub use key_file::{KeyFormat, parse_keys};
