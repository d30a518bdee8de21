//! Associations with other servers: packets in, samples out. No I/O.

pub mod association;
pub mod broadcast;
pub mod exchange;
mod measure;
mod poll;

#[cfg(test)]
mod tests;

pub use measure::{Local, Rejection};
