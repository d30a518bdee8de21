//! The served clock, for threads that read it only now and then. A worker keeps a reader of the
//! snapshot instead, which saves it a copy for each batch.

use crate::sys::clock;
use crate::time::seqlock::Reader;
use crate::time::snapshot::{Reading, Snapshot};

#[derive(Clone)]
pub struct ServedClock(Reader<Snapshot>);

impl ServedClock {
    pub fn new(snapshot: Reader<Snapshot>) -> Self {
        Self(snapshot)
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.current()
    }

    /// What a client would be told now.
    pub fn reading(&self) -> Reading {
        self.snapshot().read(clock::raw())
    }
}
