//! Runs the AF_XDP side from the supervisor's thread: the interfaces, workers and planner.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwapOption;
use crossbeam::channel::{Receiver, Sender, unbounded};

use super::interface_plan::HostNetwork;
use super::planner::{self, PlanTarget};
use super::xdp_worker::{self, WorkerQueue};
use super::{ServedInterface, WorkerContext};
use crate::config::Settings;
use crate::host::cores::Cores;
use crate::responder::{Policy, plan};
use crate::shared::interfaces::InterfaceStatuses;
use crate::sys::netlink::LinkInfo;

/// The rounds between looks at what no netlink event reports, such as the number of queues.
const REVIEW_ROUNDS: u64 = 4;

/// An AF_XDP worker for each core that has been given a queue.
pub struct XdpWorkers {
    pub context: WorkerContext,
    pub cores: Cores,
    busy_polls: bool,
    inboxes: BTreeMap<usize, Sender<WorkerQueue>>,
    /// The workers that wait for the server to give up its privileges; nothing once it has.
    unstarted: Option<Vec<(usize, Receiver<WorkerQueue>)>>,
    /// How many queues each core serves.
    load: BTreeMap<usize, usize>,
}

impl XdpWorkers {
    pub(super) fn core_for(&self, link: &LinkInfo, queue: u32) -> usize {
        let load = |core| self.load.get(&core).copied().unwrap_or(0);
        self.cores.for_queue(link, queue, load)
    }

    pub(super) fn hand_over(&mut self, core: usize, queue: WorkerQueue) -> Result<()> {
        if !self.inboxes.contains_key(&core) {
            let (sender, receiver) = unbounded();
            match &mut self.unstarted {
                Some(unstarted) => unstarted.push((core, receiver)),
                None => xdp_worker::spawn(&self.context, core, receiver, self.busy_polls)?,
            }
            self.inboxes.insert(core, sender);
        }
        *self.load.entry(core).or_default() += 1;
        let sent = self
            .inboxes
            .get(&core)
            .and_then(|inbox| inbox.send(queue).ok());
        sent.context("its worker has ended")
    }
}

pub struct XdpManager {
    interfaces: Vec<ServedInterface>,
    workers: XdpWorkers,
    host: HostNetwork,
    answers_in_kernel: bool,
    /// The policy whose access rules are in the programs' tables.
    installed: Arc<ArcSwapOption<Policy>>,
    statuses: InterfaceStatuses,
    round: u64,
}

impl XdpManager {
    /// Opens the queues, and starts no thread yet.
    pub fn new(
        context: WorkerContext,
        settings: &Settings,
        cores: &Cores,
        interfaces: Vec<ServedInterface>,
        statuses: InterfaceStatuses,
    ) -> Result<Self> {
        let mut manager = Self {
            interfaces,
            workers: XdpWorkers {
                context,
                cores: cores.clone(),
                busy_polls: settings.workers.busy_poll,
                inboxes: BTreeMap::new(),
                unstarted: Some(Vec::new()),
                load: BTreeMap::new(),
            },
            host: HostNetwork::default(),
            answers_in_kernel: settings.xdp.answer_in_kernel,
            installed: Arc::default(),
            statuses,
            round: 0,
        };
        manager.read_host()?;
        for interface in &mut manager.interfaces {
            interface
                .open_first_queues(&manager.host, &mut manager.workers)
                .with_context(|| interface.nic.name.clone())?;
        }
        Ok(manager)
    }

    pub fn start(&mut self) -> Result<()> {
        let workers = &mut self.workers;
        for (core, queues) in workers.unstarted.take().unwrap_or_default() {
            xdp_worker::spawn(&workers.context, core, queues, workers.busy_polls)?;
        }
        if self.answers_in_kernel && !self.interfaces.is_empty() {
            self.start_planner()?;
        }
        self.publish_status();
        Ok(())
    }

    fn start_planner(&self) -> Result<()> {
        let context = &self.workers.context;
        let mut targets = Vec::new();
        for interface in &self.interfaces {
            let Some(program) = interface.program() else {
                continue;
            };
            let counts = program.program.map_array("counts")?;
            context.counters.add_program(&interface.nic.name, counts);
            targets.push(PlanTarget {
                board: program.board.clone(),
                nic: context.timestamping_nic(interface.nic.index),
            });
        }
        self.install_rules()?;
        planner::spawn(context, targets, self.installed.clone())
    }

    /// Gives the kernel the current policy. The workers answer in its place meanwhile.
    pub fn install_rules(&self) -> Result<()> {
        if !self.answers_in_kernel {
            return Ok(());
        }
        if self.installed.swap(None).is_some() {
            // The plans that were made under the old rules must run out first.
            sleep(Duration::from_secs_f64(1.5 * plan::SPAN));
        }
        let policy = self.workers.context.policy.load_full();
        for program in self.interfaces.iter().filter_map(ServedInterface::program) {
            program.set_rules(&policy)?;
        }
        self.installed.store(Some(policy));
        Ok(())
    }

    fn read_host(&mut self) -> Result<()> {
        if !self.interfaces.is_empty() {
            self.host = HostNetwork::read()?;
        }
        Ok(())
    }

    /// To be called when a link or an address has changed.
    pub fn follow_host(&mut self) -> Result<()> {
        self.read_host()?;
        self.review();
        Ok(())
    }

    fn review(&mut self) {
        for interface in &mut self.interfaces {
            interface.review(&self.host);
        }
    }

    /// To be called four times a second.
    pub fn make_round(&mut self) {
        self.round += 1;
        if self.round.is_multiple_of(REVIEW_ROUNDS) {
            self.review();
        }
        self.workers.load.clear();
        for core in self
            .interfaces
            .iter()
            .flat_map(ServedInterface::cores_in_use)
        {
            *self.workers.load.entry(core).or_default() += 1;
        }
        for interface in &mut self.interfaces {
            interface.make_round(self.round, &mut self.workers);
        }
        self.publish_status();
    }

    fn publish_status(&self) {
        let statuses = self.interfaces.iter().map(ServedInterface::status);
        self.statuses.store(Arc::new(statuses.collect()));
    }
}

impl Drop for XdpManager {
    /// Leaves the programs for the kernel to detach when the process, and so every worker, has
    /// ended. igb's detach waits for its queues to go idle, which a busy-polling worker prevents.
    fn drop(&mut self) {
        std::mem::forget(std::mem::take(&mut self.interfaces));
    }
}
