//! What the threads of a running server share, as a handle for each thing, so that a thread can be
//! given just what it uses.

pub mod counters;
pub mod interfaces;
pub mod timestamping;
