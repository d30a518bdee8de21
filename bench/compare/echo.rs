//! The bare echoes: no checks, no clock, no counters. Nothing can answer faster on the same path.

use std::os::fd::AsFd;
use std::time::Duration;

use tockd::internals::{
    AttachMode, BATCH, ECHO_OBJECT, Nic, Program, QueueLayout, Xsk, wait_readable,
};

const PLAIN_FRAME: usize = 90;

pub fn run(in_kernel: bool) {
    let mut program = Program::load(
        ECHO_OBJECT,
        if in_kernel { "echo" } else { "steer" },
        None,
        &[],
    )
    .unwrap();
    program
        .attach(Nic::find("eth0").unwrap().index, AttachMode::Native)
        .unwrap();
    let mut socket = Xsk::<BATCH>::open("eth0", 0, QueueLayout::copying(false).socket).unwrap();
    program.steer_queue_to(0, socket.as_fd()).unwrap();
    loop {
        let count = socket.receive(BATCH);
        if count == 0 {
            wait_readable(socket.as_fd(), Duration::from_secs(1));
        }
        for frame in &mut socket.frames()[..count] {
            turn_around(frame.first_chunk_mut().unwrap());
        }
        socket.release(&[PLAIN_FRAME; BATCH]);
        socket.send().unwrap();
        socket.reclaim();
    }
}

fn turn_around(frame: &mut [u8; PLAIN_FRAME]) {
    for (start, length) in [(0, 6), (26, 4), (34, 2)] {
        let (first, second) = frame[start..start + 2 * length].split_at_mut(length);
        first.swap_with_slice(second);
    }
    // No checksum, a server's mode and stratum, and the client's own timestamp three times.
    frame[40..44].copy_from_slice(&[0, 0, 0x24, 1]);
    frame.copy_within(82.., 66);
    frame.copy_within(82.., 74);
}
