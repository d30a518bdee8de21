//! What the threads of a running server share, as a handle for each thing, so that a thread can be
//! given just what it uses.

pub mod counters;
pub mod drivers;
pub mod interfaces;
pub mod nts;
pub mod reports;
pub mod served_clock;
pub mod stop_flag;
pub mod timestamping;

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use crossbeam::atomic::AtomicCell;

use crate::responder::Policy;
use crate::time::leap_file::LeapTable;
use crate::time::{Raw, Stamp};

/// The rules in force. The supervisor replaces them on a reload.
pub type SharedPolicy = Arc<ArcSwap<Policy>>;
/// The leap file in use, if there is one. The supervisor replaces it when the file changes.
pub type SharedLeapTable = Arc<ArcSwapOption<LeapTable>>;

/// The last instant at which the timekeeper called for a new sample from every server.
pub type SampleRequest = Arc<AtomicCell<Option<Stamp<Raw>>>>;
/// Why the last reload was refused, or nothing if it was not.
pub type ReloadRefusal = Arc<ArcSwapOption<String>>;
