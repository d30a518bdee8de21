//! Our own code alone, from frame in to frame out, beside a bare swap of the headers.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion, criterion_group, criterion_main};
use tockd::internals::{BATCH, FramePath};

const ADDRESSES: u32 = 1 << 22;
/// The frames are few enough to stay in cache, as those are that a NIC has just written.
const FRAMES: usize = 4 * BATCH;
const STRIDE: usize = 128;
/// The offset of the IPv4 source address in a frame.
const SOURCE_ADDRESS: usize = 26;
/// 10.64.0.0, the first of the clients' addresses.
const FIRST_ADDRESS: u32 = 0x0a40_0000;
/// 2^32 over the golden ratio. Steps of this size scatter the clients over the addresses.
const CLIENT_STEP: u32 = 0x9e37_79b9;

/// One iteration is one request. Putting the requests in place is not timed.
fn time(bencher: &mut Bencher<'_>, mut answer: impl FnMut(&mut [&mut [u8]])) {
    let request = FramePath::frame(&[&[0x23][..], &[0; 39], &[7; 8]].concat());
    let mut memory = vec![0; FRAMES * STRIDE];
    let mut client = 0u32;
    bencher.iter_custom(|requests| {
        let rounds = requests.div_ceil(FRAMES as u64);
        let mut spent = Duration::ZERO;
        for _ in 0..rounds {
            let template = FramePath::steer(&request);
            let mut frames: Vec<_> = memory
                .chunks_mut(STRIDE)
                .map(|frame| &mut frame[..template.len()])
                .collect();
            for frame in &mut frames {
                client = client.wrapping_add(CLIENT_STEP);
                frame.copy_from_slice(&template);
                frame[SOURCE_ADDRESS..][..4]
                    .copy_from_slice(&(FIRST_ADDRESS | (client % ADDRESSES)).to_be_bytes());
            }
            let began = Instant::now();
            for batch in frames.chunks_mut(BATCH) {
                answer(black_box(batch));
            }
            spent += began.elapsed();
        }
        spent.mul_f64(requests as f64 / (rounds * FRAMES as u64) as f64)
    });
}

/// Swaps the MAC addresses, the IP addresses and the ports.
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
            for frame in batch {
                swap(frame);
            }
        })
    });
    criterion.bench_function("tockd", |bencher| {
        time(bencher, |batch| assert!(path.answer(batch)[BATCH - 1] > 0))
    });
}

criterion_group!(benches, compare);
criterion_main!(benches);
