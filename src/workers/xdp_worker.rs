//! Answers the requests on some AF_XDP queues, from one core.
//!
//! The supervisor hands queues to a running worker and asks for them back one by one, so that
//! trouble on one never interrupts another.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use crossbeam::channel::Receiver;
use crossbeam::queue::ArrayQueue;

use super::batch_responder::{BatchResponder, QueueState, SendCall};
use super::wait::Waiter;
use super::{IDLE_MILLIS, WorkerContext};
use crate::host::threads::Heartbeat;
use crate::host::{cores, threads};
use crate::responder::{Policy, replies_per_reading};
use crate::shared::counters::ReplyPath;
use crate::sys::clock;
use crate::time::{Raw, Stamp};
use crate::xdp::health::QueueReport;
use crate::xdp::queue::XdpQueue;

/// How often a worker reports on its queues and looks for new ones, in seconds.
const REPORT_INTERVAL: f64 = 0.15;
/// How long a worker waits for the NIC to make room for more replies. Nothing signals that.
const FULL_RING_PAUSE: Duration = Duration::from_micros(20);

/// What the supervisor and a worker say to each other about one queue.
pub struct QueueChannel {
    /// The worker's latest report.
    pub report: ArrayQueue<QueueReport>,
    /// Set by the supervisor to have the queue put in `returned`.
    pub is_recalled: AtomicBool,
    /// Closing a socket blocks for a while, so the supervisor does it.
    pub returned: ArrayQueue<Box<XdpQueue>>,
    /// A plain reply's time on the wire, in nanoseconds; zero if unknown.
    pub wire_step: AtomicI64,
}

impl Default for QueueChannel {
    fn default() -> Self {
        Self {
            report: ArrayQueue::new(1),
            is_recalled: AtomicBool::new(false),
            returned: ArrayQueue::new(1),
            wire_step: AtomicI64::new(0),
        }
    }
}

pub struct WorkerQueue {
    queue: XdpQueue,
    state: QueueState,
    channel: Arc<QueueChannel>,
    report: QueueReport,
}

struct Worker {
    policy: Arc<ArcSwap<Policy>>,
    responder: BatchResponder,
    queues: Vec<WorkerQueue>,
    new_queues: Receiver<WorkerQueue>,
    waiter: Waiter,
    busy_polls: bool,
    /// The requests answered since the rings were last empty.
    unbroken_run: usize,
}

pub fn spawn(
    context: &WorkerContext,
    core: usize,
    new_queues: Receiver<WorkerQueue>,
    busy_polls: bool,
) -> Result<()> {
    let name = format!("xdp-{core}");
    let responder = context.responder(ReplyPath::Xdp, core)?;
    let heartbeat = context.watchdog.watch(&name);
    let mut worker = Worker {
        policy: context.policy.clone(),
        responder: BatchResponder::new(responder, context.snapshot.clone()),
        queues: Vec::new(),
        new_queues,
        waiter: Waiter::new(&[], false)?,
        busy_polls,
        unbroken_run: 0,
    };
    threads::spawn(&name, &[], move || {
        cores::pin(core);
        worker.run(&heartbeat)
    })?;
    Ok(())
}

impl Worker {
    fn run(&mut self, heartbeat: &Heartbeat) -> Result<()> {
        let mut last_report = Stamp::default();
        let mut now = clock::raw();
        loop {
            heartbeat.beat();
            if now.since(last_report) >= REPORT_INTERVAL {
                last_report = now;
                self.report_and_exchange_queues()?;
            }
            now = match self.serve_each_queue() {
                Some(finished) => finished,
                None => {
                    self.idle();
                    clock::raw()
                }
            };
        }
    }

    /// Answers a batch from each queue that has one, and gives the time when the last was done.
    #[inline]
    fn serve_each_queue(&mut self) -> Option<Stamp<Raw>> {
        let mut finished = None;
        for one in &mut self.queues {
            let most = replies_per_reading(self.unbroken_run).min(one.queue.room_to_send());
            let count = one.queue.socket.receive(most);
            if count > 0 {
                self.unbroken_run = self.unbroken_run.saturating_add(count);
                finished = Some(one.serve(&mut self.responder, &self.policy, count));
            } else if one.queue.socket.sending() > 0 {
                one.queue.socket.reclaim();
                one.queue.grant_room();
            }
        }
        finished
    }

    fn idle(&mut self) {
        let mut is_sending = false;
        let mut has_backlog = false;
        for one in &mut self.queues {
            one.flush();
            // Requests that wait for room to send will not wake us again.
            has_backlog |= one.queue.socket.backlog() > 0;
            is_sending |= one.queue.socket.sending() > 0;
        }
        if !has_backlog {
            self.unbroken_run = 0;
        }
        if self.busy_polls && !self.queues.is_empty() {
            for one in &self.queues {
                one.queue.socket.drive_receiver();
            }
        } else if !has_backlog {
            self.waiter.wait(if is_sending { 1 } else { IDLE_MILLIS });
        } else if self.queues.iter().any(|one| one.queue.room_to_send() == 0) {
            std::thread::sleep(FULL_RING_PAUSE);
        }
    }

    fn report_and_exchange_queues(&mut self) -> Result<()> {
        // An idle worker's copy of the snapshot must stay fresh, in case a later read is torn.
        self.responder.snapshot.latest();
        for one in &mut self.queues {
            one.flush();
            one.send_report();
        }
        let is_recalled = |one: &WorkerQueue| one.channel.is_recalled.load(Relaxed);
        if self.new_queues.is_empty() && !self.queues.iter().any(is_recalled) {
            return Ok(());
        }
        self.queues.extend(self.new_queues.try_iter());
        let (recalled, kept): (Vec<_>, Vec<_>) = self.queues.drain(..).partition(is_recalled);
        self.queues = kept;
        let sockets: Vec<_> = self
            .queues
            .iter()
            .map(|one| one.queue.socket.as_fd())
            .collect();
        let has_zero_copy = self.queues.iter().any(|one| one.queue.is_zero_copy());
        // The old waiter holds the recalled sockets open, so it goes before they do.
        self.waiter = Waiter::new(&sockets, has_zero_copy)?;
        for one in recalled {
            one.channel.returned.force_push(Box::new(one.queue));
        }
        Ok(())
    }
}

impl WorkerQueue {
    pub fn new(queue: XdpQueue, state: QueueState, channel: Arc<QueueChannel>) -> Self {
        Self {
            queue,
            state,
            channel,
            report: QueueReport::default(),
        }
    }

    /// Answers the `count` frames in hand, and gives the time when they had been handed over.
    #[inline]
    fn serve(
        &mut self,
        responder: &mut BatchResponder,
        policy: &ArcSwap<Policy>,
        count: usize,
    ) -> Stamp<Raw> {
        let frames = &mut self.queue.socket.frames()[..count];
        let batch = responder.answer(policy, &mut self.state, frames);
        self.queue.socket.release(&batch.lengths);
        let call = SendCall::time(|| self.report.is_broken |= self.queue.send().is_err());
        if self.queue.is_zero_copy() {
            let wire_step = self.channel.wire_step.load(Relaxed);
            let is_waiting = || self.queue.socket.waiting() > 0;
            self.state
                .learn_from_zero_copy(&batch, call, wire_step, is_waiting);
        } else {
            self.state.learn_from_copying(&batch, call);
        }
        self.queue.socket.reclaim();
        self.queue.grant_room();
        self.report.received += count as u64;
        call.ended
    }

    fn flush(&mut self) {
        self.report.is_broken |= self.queue.flush().is_err();
    }

    fn send_report(&mut self) {
        self.state.publish_stamp_counts();
        match self.queue.socket.statistics() {
            Ok(statistics) => self.report.socket = statistics,
            Err(_) => self.report.is_broken = true,
        }
        self.report.sequence += 1;
        self.channel.report.force_push(self.report);
    }
}
