//! Answers the requests on some AF_XDP queues, from one core.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use anyhow::Result;
use crossbeam::atomic::AtomicCell;
use nix::poll::{PollFd, PollFlags, poll};

use super::IDLE_MILLIS;
use super::batch_responder::{BatchResponder, QueueState};
use crate::host::{cores, threads};
use crate::live::Live;
use crate::responder::{BATCH, replies_per_reading};
use crate::sys::clock;
use crate::sys::xsk::{Account, Xsk};
use crate::time::{Raw, Stamp};

const ACCOUNT_INTERVAL: f64 = 0.15;

/// What a worker tells its supervisor of one queue.
#[derive(Default)]
pub struct QueueReport {
    pub dropped: AtomicCell<u64>,
    pub invalid_descriptors: AtomicCell<u64>,
    pub sending: AtomicCell<u64>,
    pub is_broken: AtomicBool,
}

pub struct Queue {
    pub socket: Xsk<BATCH>,
    pub lane: QueueState,
    pub report: Arc<QueueReport>,
}

struct Worker {
    live: Arc<Live>,
    responder: BatchResponder,
    unbroken_run: usize,
}

pub fn spawn(
    live: &Arc<Live>,
    core: usize,
    mut queues: Vec<Queue>,
    spins: bool,
    stop: Arc<AtomicBool>,
) -> Result<JoinHandle<()>> {
    let name = format!("xdp-{core}");
    let (responder, heartbeat) = (live.responder("xdp", core)?, live.watchdog.watch(&name));
    let mut worker = Worker {
        live: live.clone(),
        responder: BatchResponder::new(responder, live.snapshot.clone()),
        unbroken_run: 0,
    };
    let fds = queues
        .iter()
        .map(|queue| queue.socket.as_fd().try_clone_to_owned())
        .collect::<Result<Vec<_>, _>>()?;
    threads::spawn(&name, &[], move || {
        cores::pin(core);
        let mut waits: Vec<_> = fds
            .iter()
            .map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN))
            .collect();
        let (mut accounted, mut now) = (Stamp::default(), clock::raw());
        while !stop.load(Relaxed) {
            heartbeat.beat();
            if now.since(accounted) >= ACCOUNT_INTERVAL {
                accounted = now;
                queues.iter().for_each(Queue::give_account);
                worker.responder.snapshot.latest();
            }
            if let Some(latest) = queues
                .iter_mut()
                .filter_map(|queue| worker.serve(queue))
                .last()
            {
                now = latest;
                continue;
            }
            worker.unbroken_run = 0;
            let is_sending = queues
                .iter_mut()
                .fold(false, |any, queue| queue.flush() | any);
            if spins {
                queues.iter().for_each(|queue| queue.socket.drive());
            } else {
                let _ = poll(&mut waits, if is_sending { 1 } else { IDLE_MILLIS });
            }
            now = clock::raw();
        }
        Ok(())
    })
}

impl Worker {
    /// Answers one batch if there is one, and gives the time when it was done.
    fn serve(&mut self, queue: &mut Queue) -> Option<Stamp<Raw>> {
        let count = queue
            .socket
            .receive_up_to(replies_per_reading(self.unbroken_run));
        self.unbroken_run = self.unbroken_run.saturating_add(count);
        if count == 0 {
            return None;
        }
        let batch = self.responder.answer(
            &self.live.policy,
            &mut queue.lane,
            &mut queue.socket.frames()[..count],
        );
        queue.socket.release(&batch.lengths);
        let done = queue
            .lane
            .send(&batch, || queue.report.note(queue.socket.send()));
        queue.socket.reclaim();
        Some(done)
    }
}

impl QueueReport {
    fn note(&self, sent: io::Result<()>) {
        if sent.is_err() {
            self.is_broken.store(true, Relaxed);
        }
    }
}

impl Queue {
    /// Retries what the kernel has not yet sent, and says whether any is left.
    fn flush(&mut self) -> bool {
        if self.socket.reclaim() {
            self.report.note(self.socket.send());
        }
        self.socket.reclaim()
    }

    fn give_account(&self) {
        match self.socket.account() {
            Ok(Account {
                dropped,
                invalid_descriptors,
                sending,
            }) => {
                self.report.dropped.store(dropped);
                self.report.invalid_descriptors.store(invalid_descriptors);
                self.report.sending.store(sending);
            }
            Err(_) => self.report.is_broken.store(true, Relaxed),
        }
    }
}
