//! The System V segment of ntpd's SHM driver, through which gpsd passes samples.
//!
//! The segment has no lock. The writer clears `valid` and raises `count` around each update, and
//! the reader drops a copy during which `count` moved.

use std::io;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use nix::errno::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

/// The key of unit 0: "NTP0" in ASCII.
const FIRST_KEY: i32 = 0x4e54_5030;
const OWNER_ONLY: i32 = 0o600;

/// The segment's layout on a 64-bit machine. The "clock" time is the reference clock's, and the
/// "receive" time is the host's at the same instant.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShmTime {
    mode: i32,
    count: i32,
    clock_seconds: i64,
    clock_micros: i32,
    padding: i32,
    receive_seconds: i64,
    receive_micros: i32,
    leap: i32,
    precision: i32,
    samples: i32,
    valid: i32,
    clock_nanos: i32,
    receive_nanos: i32,
    spare: [i32; 9],
}

// Another process writes the segment, so it is only ever touched as atomic words.
const WORD_SIZE: usize = size_of::<AtomicU32>();
const WORDS: usize = size_of::<ShmTime>() / WORD_SIZE;
const COUNT_WORD: usize = offset_of!(ShmTime, count) / WORD_SIZE;
const VALID_WORD: usize = offset_of!(ShmTime, valid) / WORD_SIZE;

/// A segment that stays attached for the life of the process.
pub struct Segment {
    words: &'static [AtomicU32; WORDS],
}

impl Segment {
    /// Attaches the segment of `unit`. One that does not exist yet is made for its owner alone.
    pub fn attach(unit: u8) -> io::Result<Self> {
        let key = FIRST_KEY + i32::from(unit);
        // SAFETY: `shmget` takes no pointer.
        let id = unsafe { libc::shmget(key, size_of::<ShmTime>(), libc::IPC_CREAT | OWNER_ONLY) };
        let id = Errno::result(id)?;
        // SAFETY: the kernel chooses the address, so nothing of ours is overlapped.
        let start = Errno::result(unsafe { libc::shmat(id, std::ptr::null(), 0) })?;
        // SAFETY: the segment is page-aligned, at least this long, and never detached.
        let words = unsafe { &*start.cast() };
        Ok(Self { words })
    }

    /// Checks that the segment, if it exists, could be attached. It makes none.
    pub fn verify(unit: u8) -> io::Result<()> {
        let key = FIRST_KEY + i32::from(unit);
        // SAFETY: `shmget` takes no pointer.
        match Errno::result(unsafe { libc::shmget(key, size_of::<ShmTime>(), OWNER_ONLY) }) {
            Ok(_) | Err(Errno::ENOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn count(&self) -> &AtomicU32 {
        &self.words[COUNT_WORD]
    }

    fn valid(&self) -> &AtomicU32 {
        &self.words[VALID_WORD]
    }

    /// Takes the record, if it is new and was not being written meanwhile.
    pub fn take(&self) -> Option<ShmTime> {
        let count_before = self.count().load(SeqCst);
        let was_valid = self.valid().load(SeqCst) != 0;
        let copy = self.words.each_ref().map(|word| word.load(SeqCst));
        if !was_valid || self.count().load(SeqCst) != count_before {
            return None;
        }
        let is_still_valid = self.valid().swap(0, SeqCst) != 0;
        is_still_valid.then(|| transmute!(copy))
    }

    /// Publishes `record`, whose own `count` and `valid` are ignored.
    pub fn put(&self, record: ShmTime) {
        let words: [u32; WORDS] = transmute!(record);
        self.valid().store(0, SeqCst);
        self.count().fetch_add(1, SeqCst);
        for (index, word) in words.into_iter().enumerate() {
            if index != COUNT_WORD && index != VALID_WORD {
                self.words[index].store(word, SeqCst);
            }
        }
        self.count().fetch_add(1, SeqCst);
        self.valid().store(1, SeqCst);
    }
}
