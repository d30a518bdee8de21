//! One writer publishes a value to any number of readers, and nobody waits.

use std::marker::PhantomData;
use std::sync::Arc;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::atomic::{AtomicU64, Ordering, fence};

struct Shared {
    /// Odd while a write is under way.
    sequence: AtomicU64,
    words: Box<[AtomicU64]>,
}

pub struct Writer<T>(Arc<Shared>, PhantomData<T>);

/// Keeps the last whole value that it saw, so a stalled writer cannot stall it.
#[derive(Clone)]
pub struct Reader<T> {
    shared: Arc<Shared>,
    sequence: u64,
    value: T,
}

pub fn seqlock<T: FromBytes + IntoBytes + Immutable>(value: T) -> (Writer<T>, Reader<T>) {
    const { assert!(size_of::<T>().is_multiple_of(8)) };
    let shared = Arc::new(Shared {
        sequence: AtomicU64::new(0),
        words: words_of(&value).map(AtomicU64::new).collect(),
    });
    (
        Writer(shared.clone(), PhantomData),
        Reader {
            shared,
            sequence: 0,
            value,
        },
    )
}

fn words_of<T: IntoBytes + Immutable>(value: &T) -> impl Iterator<Item = u64> {
    value
        .as_bytes()
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u64::from_ne_bytes)
}

impl<T: IntoBytes + Immutable> Writer<T> {
    pub fn publish(&mut self, value: &T) {
        let Shared { sequence, words } = &*self.0;
        let before = sequence.load(Ordering::Relaxed);
        sequence.store(before + 1, Ordering::Relaxed);
        fence(Ordering::Release);
        for (slot, word) in words.iter().zip(words_of(value)) {
            slot.store(word, Ordering::Relaxed);
        }
        sequence.store(before + 2, Ordering::Release);
    }
}

impl<T: FromBytes + IntoBytes> Reader<T> {
    pub fn latest(&mut self) -> &T {
        self.refresh();
        &self.value
    }

    /// For a thread that reads too seldom to keep a recent value, and can afford to wait a little.
    pub fn current(&self) -> T
    where
        T: Clone,
    {
        let mut reader = self.clone();
        for _ in 0..100 {
            if reader.refresh() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
        reader.value
    }

    fn refresh(&mut self) -> bool {
        let sequence = self.shared.sequence.load(Ordering::Acquire);
        if sequence != self.sequence && sequence.is_multiple_of(2) {
            let mut copy = T::new_zeroed();
            let bytes = copy.as_mut_bytes().as_chunks_mut().0;
            for (bytes, slot) in bytes.iter_mut().zip(&self.shared.words) {
                *bytes = slot.load(Ordering::Relaxed).to_ne_bytes();
            }
            fence(Ordering::Acquire);
            if self.shared.sequence.load(Ordering::Relaxed) == sequence {
                (self.sequence, self.value) = (sequence, copy);
            }
        }
        sequence == self.sequence
    }
}
