//! The System V segment through which gpsd passes samples.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use nix::errno::Errno;

const FIRST_KEY: i32 = 0x4e54_5030;
const WORDS: usize = 24;
const COUNT: usize = 1;
const VALID: usize = 12;

/// Attached for the life of the process.
pub struct Segment(&'static [AtomicU32; WORDS]);

impl Segment {
    /// A segment that does not exist yet is made for its owner alone.
    pub fn attach(unit: u8) -> io::Result<Self> {
        // SAFETY: `shmget` takes no pointer.
        let id = Errno::result(unsafe {
            libc::shmget(
                FIRST_KEY + i32::from(unit),
                4 * WORDS,
                libc::IPC_CREAT | 0o600,
            )
        })?;
        // SAFETY: the kernel chooses the address, so nothing of ours is overlapped.
        let start = Errno::result(unsafe { libc::shmat(id, std::ptr::null(), 0) })?;
        // SAFETY: the segment is page-aligned, at least this long, never detached, and read as atomics.
        Ok(Self(unsafe { &*start.cast() }))
    }

    /// The record, if it is new and was not being written meanwhile.
    pub fn take(&self) -> Option<[u32; WORDS]> {
        let count = self.0[COUNT].load(SeqCst);
        let was_valid = self.0[VALID].load(SeqCst) != 0;
        let record = self.0.each_ref().map(|word| word.load(SeqCst));
        (was_valid && self.0[COUNT].load(SeqCst) == count && self.0[VALID].swap(0, SeqCst) != 0)
            .then_some(record)
    }

    pub fn put(&self, record: [u32; WORDS]) {
        self.0[VALID].store(0, SeqCst);
        self.0[COUNT].fetch_add(1, SeqCst);
        for (index, word) in record
            .into_iter()
            .enumerate()
            .filter(|(index, _)| ![COUNT, VALID].contains(index))
        {
            self.0[index].store(word, SeqCst);
        }
        self.0[COUNT].fetch_add(1, SeqCst);
        self.0[VALID].store(1, SeqCst);
    }
}
