//! Request to reply, with access rules, limits and authentication. No I/O, lock or allocation.
//!
//! `Responder` (`reply.rs`) answers one NTP packet, whichever way it came. For AF_XDP, `frames.rs`
//! answers a batch of whole Ethernet frames with it, and takes plain requests by `fast_path.rs`.
//! `plan.rs` prepares the same answer for the XDP program to give in the kernel.

mod access;
pub mod arrival;
pub mod batch_context;
pub mod departure;
mod fast_path;
pub mod frames;
pub mod inbox;
pub mod interleave;
pub mod limiter;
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
/// A worker that has answered this many requests without a pause is falling behind. Fewer may be
/// only the backlog of one stall of a few milliseconds, as a hypervisor causes.
const BEHIND_AFTER: usize = 32 * BATCH;

/// How many replies to timestamp from one reading of the clock, after this many requests without a
/// pause. A forecast is never as good as a reading, so only a worker that is behind uses it.
pub fn replies_per_reading(unbroken_run: usize) -> usize {
    if unbroken_run < BEHIND_AFTER {
        1
    } else {
        BATCH
    }
}
