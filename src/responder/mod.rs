//! Request to reply, with access rules, limits and authentication. No I/O, lock or allocation.

mod access;
pub mod arrival;
pub mod departure;
pub mod frames;
pub mod inbox;
pub mod interleave;
mod limiter;
mod plain;
pub mod plan;
mod policy;
mod reply;
mod template;

#[cfg(test)]
mod frame_tests;
#[cfg(test)]
pub mod tests;

pub use policy::Policy;
pub use reply::{Incoming, Reply, Responder, ResponderShared};
pub use template::ReplyTemplate;

/// The most requests handled at once, which is also what the kernel sends in one AF_XDP call.
pub const BATCH: usize = 32;

/// How many replies to stamp from one reading of the clock, after this many requests without a
/// pause. A forecast is never as good as a reading, so only a worker that is falling behind uses it.
pub fn replies_per_reading(unbroken_run: usize) -> usize {
    if unbroken_run < 8 * BATCH { 1 } else { BATCH }
}
