//! A sequence lock (seqlock): one writer publishes a value to any number of readers.
//!
//! The writer makes a sequence number odd, stores the value, and makes the number even again. A
//! reader's copy is whole if it saw the same even number before and after copying. Unlike the
//! classic seqlock's reader, this one does not retry a torn copy. It falls back on its last whole
//! copy, so a writer that is preempted in mid-write cannot stall the packet path.
//!
//! The value is stored as atomic words, so a read that races with a write needs no `unsafe`.
//! `tests/seqlock.rs` checks the memory orderings with loom.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::atomic::{AtomicU64, Ordering, fence};

/// How often [`Reader::current`] tries, and how long it sleeps between tries: 10 ms in all.
const MAX_ATTEMPTS: u32 = 100;
const RETRY_PAUSE: Duration = Duration::from_micros(100);

struct Shared {
    /// The sequence number, which is odd while a write is under way.
    sequence: AtomicU64,
    words: Box<[AtomicU64]>,
}

/// The writing end. It cannot be cloned, so writes never overlap.
pub struct Writer<T> {
    shared: Arc<Shared>,
    value_type: PhantomData<T>,
}

/// A reading end. Each thread clones its own.
#[derive(Clone)]
pub struct Reader<T> {
    shared: Arc<Shared>,
    /// The sequence number at which `value` was copied.
    sequence: u64,
    /// This reader's last whole copy.
    value: T,
}

/// Makes a seqlock that holds `value`. The size of `T` must be a multiple of eight bytes.
pub fn seqlock<T: FromBytes + IntoBytes + Immutable>(value: T) -> (Writer<T>, Reader<T>) {
    const { assert!(size_of::<T>().is_multiple_of(size_of::<u64>())) };
    let shared = Arc::new(Shared {
        sequence: AtomicU64::new(0),
        words: words_of(&value).map(AtomicU64::new).collect(),
    });
    let writer = Writer {
        shared: shared.clone(),
        value_type: PhantomData,
    };
    let reader = Reader {
        shared,
        sequence: 0,
        value,
    };
    (writer, reader)
}

fn words_of<T: IntoBytes + Immutable>(value: &T) -> impl Iterator<Item = u64> {
    let (words, _) = value.as_bytes().as_chunks();
    words.iter().copied().map(u64::from_ne_bytes)
}

impl<T: IntoBytes + Immutable> Writer<T> {
    /// Replaces the value. This never waits for a reader.
    pub fn publish(&mut self, value: &T) {
        let Shared { sequence, words } = &*self.shared;
        let before = sequence.load(Ordering::Relaxed);
        sequence.store(before + 1, Ordering::Relaxed);
        // This fence pairs with the one in `refresh`: a reader that sees any new word also sees
        // that the sequence number has changed.
        fence(Ordering::Release);
        for (slot, word) in words.iter().zip(words_of(value)) {
            slot.store(word, Ordering::Relaxed);
        }
        sequence.store(before + 2, Ordering::Release);
    }
}

impl<T: FromBytes + IntoBytes> Reader<T> {
    /// The published value or, if a write is under way, this reader's last whole copy. This never
    /// waits, and costs one atomic load if nothing has changed.
    pub fn latest(&mut self) -> &T {
        self.refresh();
        &self.value
    }

    /// The published value, waiting about 10 ms at most for a write to finish. This is for a thread
    /// that reads too seldom for its last copy to be recent, and can afford to sleep.
    ///
    /// If the write has still not finished, the result is this reader's last whole copy, however
    /// old, and the caller is not told. Only [`Self::latest`] renews that copy, so for a reader
    /// that is used through `current` alone it is the start-up value that was given to [`seqlock`].
    pub fn current(&self) -> T
    where
        T: Clone,
    {
        let mut reader = self.clone();
        for _ in 0..MAX_ATTEMPTS {
            if reader.refresh() {
                break;
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        reader.value
    }

    /// Tries once to copy the published value, and returns whether this reader is now up to date.
    fn refresh(&mut self) -> bool {
        let sequence = self.shared.sequence.load(Ordering::Acquire);
        if sequence != self.sequence && sequence.is_multiple_of(2) {
            let mut copy = T::new_zeroed();
            let (words, _) = copy.as_mut_bytes().as_chunks_mut();
            for (word, slot) in words.iter_mut().zip(&self.shared.words) {
                *word = slot.load(Ordering::Relaxed).to_ne_bytes();
            }
            fence(Ordering::Acquire);
            if self.shared.sequence.load(Ordering::Relaxed) == sequence {
                self.sequence = sequence;
                self.value = copy;
            }
        }
        sequence == self.sequence
    }
}
