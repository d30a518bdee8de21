//! Every worker's and every XDP program's counters, where the monitor finds them.

use std::sync::{Arc, Mutex};

use crate::host::threads::lock;
use crate::stats::{Tally, TallyWords};
use crate::sys::bpf::MappedArray;

/// The ways by which a request is answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyPath {
    /// By a worker, through an AF_XDP socket.
    Xdp,
    /// By a worker, through a UDP socket.
    Socket,
    /// By the XDP program itself.
    Kernel,
}

impl ReplyPath {
    /// The spellings in JSON and in metric labels, in the order of the variants.
    pub const NAMES: &[&str] = &["xdp", "socket", "kernel"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone)]
enum Storage {
    Worker(Tally),
    /// A tally for each CPU.
    Kernel(Arc<MappedArray>),
}

#[derive(Clone)]
pub struct PathCounters {
    pub path: ReplyPath,
    /// The worker's core, or the interface for the kernel.
    pub worker: String,
    storage: Storage,
}

impl PathCounters {
    pub fn tallies(&self) -> &[TallyWords] {
        match &self.storage {
            Storage::Worker(tally) => std::slice::from_ref(tally.words()),
            Storage::Kernel(array) => array.words().as_chunks().0,
        }
    }
}

#[derive(Clone, Default)]
pub struct CounterRegistry(Arc<Mutex<Vec<PathCounters>>>);

impl CounterRegistry {
    pub fn add_worker(&self, path: ReplyPath, core: usize) -> Tally {
        let tally = Tally::default();
        lock(&self.0).push(PathCounters {
            path,
            worker: core.to_string(),
            storage: Storage::Worker(tally.clone()),
        });
        tally
    }

    /// `counts` is the map of that name in the interface's XDP program.
    pub fn add_program(&self, interface: &str, counts: MappedArray) {
        lock(&self.0).push(PathCounters {
            path: ReplyPath::Kernel,
            worker: interface.into(),
            storage: Storage::Kernel(Arc::new(counts)),
        });
    }

    pub fn all(&self) -> Vec<PathCounters> {
        lock(&self.0).clone()
    }
}
