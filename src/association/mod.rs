//! Associations with other servers: packets in, samples out. No I/O.

pub mod broadcast;
pub mod exchange;
mod measure;
mod poll;
pub mod symmetric;

#[cfg(test)]
mod tests;

pub use measure::{Local, Rejection};
