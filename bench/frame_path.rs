//! Our own code alone, from frame in to frame out, beside a bare swap of the headers.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion, criterion_group, criterion_main};
use tockd::internals::{BATCH, FramePath};

const ADDRESSES: u32 = 1 << 22;
/// Few enough to be in cache, as frames are that a card has just written.
const FRAMES: usize = 4 * BATCH;
const STRIDE: usize = 128;
const SOURCE_ADDRESS: usize = 26;

/// One iteration is one request. Putting the requests in place is not timed.
fn time(bencher: &mut Bencher<'_>, mut answer: impl FnMut(&mut [&mut [u8]])) {
    let request = FramePath::frame(&[&[0x23][..], &[0; 39], &[7; 8]].concat());
    let (mut memory, mut client) = (vec![0; FRAMES * STRIDE], 0u32);
    bencher.iter_custom(|requests| {
        let (rounds, mut spent) = (requests.div_ceil(FRAMES as u64), Duration::ZERO);
        for _ in 0..rounds {
            let template = FramePath::steer(&request);
            let mut frames: Vec<_> = memory
                .chunks_mut(STRIDE)
                .map(|frame| &mut frame[..template.len()])
                .collect();
            for frame in &mut frames {
                client = client.wrapping_add(0x9e37_79b9);
                frame.copy_from_slice(&template);
                frame[SOURCE_ADDRESS..][..4]
                    .copy_from_slice(&(0x0a40_0000 | (client % ADDRESSES)).to_be_bytes());
            }
            let began = Instant::now();
            frames
                .chunks_mut(BATCH)
                .for_each(|batch| answer(black_box(batch)));
            spent += began.elapsed();
        }
        spent.mul_f64(requests as f64 / (rounds * FRAMES as u64) as f64)
    });
}

fn swap(frame: &mut [u8]) {
    for (start, length) in [(0, 6), (SOURCE_ADDRESS, 4), (SOURCE_ADDRESS + 8, 2)] {
        let (first, second) = frame[start..start + 2 * length].split_at_mut(length);
        first.swap_with_slice(second);
    }
}

fn compare(criterion: &mut Criterion) {
    let mut path = FramePath::default();
    criterion.bench_function("bare swap", |bencher| {
        time(bencher, |batch| {
            batch.iter_mut().for_each(|frame| swap(frame))
        })
    });
    criterion.bench_function("tockd", |bencher| {
        time(bencher, |batch| assert!(path.answer(batch)[BATCH - 1] > 0))
    });
}

criterion_group!(benches, compare);
criterion_main!(benches);
