//! Answers the requests on some AF_XDP queues, from one core.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use anyhow::Result;
use crossbeam::atomic::AtomicCell;
use nix::poll::{PollFd, PollFlags, poll};

use super::IDLE_MILLIS;
use crate::host::{cores, threads};
use crate::live::Live;
use crate::respond::arrival::Card;
use crate::respond::departure::Forecaster;
use crate::respond::frames::{FrameBatch, Setting};
use crate::respond::{BATCH, Moment, Responder, replies_per_reading};
use crate::sys::clock;
use crate::sys::xsk::{Account, Xsk};
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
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
    pub interface: u32,
    pub card: Option<Reader<NicMap>>,
    pub report: Arc<QueueReport>,
    pub forecaster: Forecaster,
}

struct Worker {
    live: Arc<Live>,
    responder: Responder,
    snapshot: Reader<Snapshot>,
    batch: FrameBatch,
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
        responder,
        snapshot: live.snapshot.clone(),
        batch: FrameBatch::default(),
        unbroken_run: 0,
    };
    let fds = queues.iter().map(|queue| queue.socket.as_fd().try_clone_to_owned()).collect::<Result<Vec<_>, _>>()?;
    threads::spawn(&name, &[], move || {
        cores::pin(core);
        let mut waits: Vec<_> = fds.iter().map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect();
        let (mut accounted, mut now) = (Stamp::default(), clock::raw());
        while !stop.load(Relaxed) {
            heartbeat.beat();
            if now.since(accounted) >= ACCOUNT_INTERVAL {
                accounted = now;
                queues.iter().for_each(Queue::give_account);
                worker.snapshot.latest();
            }
            if let Some(latest) = queues.iter_mut().filter_map(|queue| worker.serve(queue)).last() {
                now = latest;
                continue;
            }
            worker.unbroken_run = 0;
            let is_sending = queues.iter_mut().fold(false, |any, queue| queue.flush() | any);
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
        let count = queue.socket.receive_up_to(replies_per_reading(self.unbroken_run));
        self.unbroken_run = self.unbroken_run.saturating_add(count);
        if count == 0 {
            return None;
        }
        let mut frames = queue.socket.frames();
        let frames = &mut frames[..count];
        let (clocks, policy) = (clock::read(), self.live.policy.load());
        let setting = Setting {
            moment: Moment::new(self.snapshot.latest(), clocks.raw),
            card: queue.card.as_mut().map_or_else(Card::default, |map| Card::new(map.latest(), &policy, clocks.raw)),
            policy: &policy,
            clocks,
            interface: queue.interface,
        };
        self.batch.prepare(&mut self.responder, &setting, frames);

        let (replies, signed) = self.batch.pending;
        let now = clock::raw();
        let forecast = queue.forecaster.forecast(now, replies, signed);
        let lengths = self.batch.finish(&self.responder, &setting, frames, now, forecast);
        queue.socket.release(&lengths);
        let handed_over = clock::raw();
        queue.send();
        let done = clock::raw();
        if replies > 0 {
            // AF_XDP has no departure stamps. A frame leaves within its share of the call, of which
            // the later part may be the next hop's work; and early is safer than in the future.
            let share = done.nanos_since(handed_over) / replies as i64;
            queue.forecaster.observe_finishing(handed_over.nanos_since(now), replies, signed);
            queue.forecaster.observe_lead(&forecast, share / 4);
            if replies > 1 {
                queue.forecaster.observe_step(share);
            }
        }
        queue.socket.reclaim();
        Some(done)
    }
}

impl Queue {
    fn send(&mut self) {
        if self.socket.send().is_err() {
            self.report.is_broken.store(true, Relaxed);
        }
    }

    /// Retries what the kernel has not yet sent, and says whether any is left.
    fn flush(&mut self) -> bool {
        if self.socket.reclaim() {
            self.send();
        }
        self.socket.reclaim()
    }

    fn give_account(&self) {
        match self.socket.account() {
            Ok(Account { dropped, invalid_descriptors, sending }) => {
                self.report.dropped.store(dropped);
                self.report.invalid_descriptors.store(invalid_descriptors);
                self.report.sending.store(sending);
            }
            Err(_) => self.report.is_broken.store(true, Relaxed),
        }
    }
}
