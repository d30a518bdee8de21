//! The supervisor's record of one receive queue: its socket's health, and when to try it again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::xdp_worker::QueueChannel;
use crate::shared::interfaces::InterfaceStatus;
use crate::sys::xsk::XskStatistics;
use crate::xdp::health::{Fault, Observation, QueueHealth, QueueReport};
use crate::xdp::queue::SteeringCounters;

// These are in rounds of the supervisor, four to a second.
/// The wait before a failed queue is opened again. A zero-copy bind interrupts the host's traffic
/// on that queue for a moment, so the wait doubles with each failure.
const FIRST_RETRY: u64 = 8;
const LAST_RETRY: u64 = 4 * 600;
/// How long a reopened queue must stay without fault before its alarm ends.
const PROBATION: u64 = 12;

/// A socket that a worker has.
struct Lent {
    channel: Arc<QueueChannel>,
    core: usize,
    opened: u64,
    health: QueueHealth,
    report: QueueReport,
}

pub struct QueueSlot {
    pub steering: SteeringCounters,
    lent: Option<Lent>,
    /// The sums of the sockets that have been closed.
    closed: InterfaceStatus,
    /// What raises the alarm.
    pub trouble: Option<String>,
    /// The failures since the queue last ran well for `LAST_RETRY`.
    pub failures: u32,
    retry_at: u64,
}

impl QueueSlot {
    pub fn new(steering: SteeringCounters) -> Self {
        Self {
            steering,
            lent: None,
            closed: InterfaceStatus::default(),
            trouble: None,
            failures: 0,
            retry_at: 0,
        }
    }

    pub fn is_due_to_open(&self, round: u64) -> bool {
        self.lent.is_none() && round >= self.retry_at
    }

    /// The core whose worker is serving the queue.
    pub fn core(&self) -> Option<usize> {
        let lent = self.lent.as_ref()?;
        (!lent.channel.is_recalled.load(Relaxed)).then_some(lent.core)
    }

    /// To be called before XDP steers to the new socket. Gives the channel for its worker.
    pub fn lend(&mut self, core: usize, is_zero_copy: bool, round: u64) -> Arc<QueueChannel> {
        let channel = Arc::<QueueChannel>::default();
        self.lent = Some(Lent {
            channel: channel.clone(),
            core,
            opened: round,
            health: QueueHealth::new(is_zero_copy, self.offered()),
            report: QueueReport::default(),
        });
        channel
    }

    /// Takes back `lend`, for a socket that never reached its worker.
    pub fn forget_loan(&mut self) {
        self.lent = None;
    }

    fn offered(&self) -> u64 {
        self.steering
            .steered()
            .wrapping_add(self.steering.dropped())
    }

    pub fn set_wire_step(&self, nanos: i64) {
        if let Some(lent) = &self.lent {
            lent.channel.wire_step.store(nanos, Relaxed);
        }
    }

    /// Asks the worker for the socket back. A later `examine` closes it.
    pub fn recall(&self) {
        if let Some(lent) = &self.lent {
            lent.channel.is_recalled.store(true, Relaxed);
        }
    }

    /// Reads the worker's report and judges it, or closes a socket that has been given back.
    pub fn examine(&mut self, round: u64, has_carrier: bool) -> Option<Fault> {
        let lent = self.lent.as_mut()?;
        lent.report = lent.channel.report.pop().unwrap_or(lent.report);
        if let Some(mut queue) = lent.channel.returned.pop() {
            let mut last = queue.socket.statistics().unwrap_or(lent.report.socket);
            // The requests and replies that are still on the rings go with the socket.
            last.dropped += u64::from(queue.socket.backlog());
            last.refused += last.waiting;
            add_counts(&mut self.closed, &last);
            self.lent = None;
            return None;
        }
        self.core()?;
        // XDP's count is read after the report, so that it has every request that the report has.
        let offered = self.offered();
        let lent = self.lent.as_mut()?;
        let fault = lent.health.judge(Observation {
            offered,
            report: lent.report,
            has_carrier,
        });
        if fault.is_none() && round - lent.opened >= PROBATION {
            self.trouble = None;
        }
        if round - lent.opened >= LAST_RETRY {
            self.failures = 0;
        }
        fault
    }

    pub fn fail(&mut self, trouble: String, round: u64) {
        self.trouble = Some(trouble);
        self.retry_at = round + (FIRST_RETRY << self.failures.min(16)).min(LAST_RETRY);
        self.failures += 1;
    }

    /// Lets the queue be opened at once, since it will be in another way than the one that failed.
    pub fn start_afresh(&mut self) {
        self.failures = 0;
        self.retry_at = 0;
    }

    pub fn add_to(&self, status: &mut InterfaceStatus) {
        status.queues += usize::from(self.core().is_some());
        status.dropped += self.steering.dropped() + self.closed.dropped;
        status.unsent += self.closed.unsent;
        status.invalid_descriptors += self.closed.invalid_descriptors;
        status.fill_ring_empty += self.closed.fill_ring_empty;
        if let Some(lent) = &self.lent {
            add_counts(status, &lent.report.socket);
            status.frames_sending += lent.report.socket.sending;
        }
    }
}

fn add_counts(status: &mut InterfaceStatus, socket: &XskStatistics) {
    status.dropped += socket.dropped;
    status.unsent += socket.refused;
    status.invalid_descriptors += socket.invalid_descriptors;
    status.fill_ring_empty += socket.fill_ring_empty;
}
