//! Authentication with symmetric keys: the key files, and the MACs that the keys make.

mod key;
mod key_file;

pub use key::{Key, Keys};
pub use key_file::{KeyFormat, parse_keys, unsupported_lines};
