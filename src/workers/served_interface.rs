//! One interface of `--interface`: keeps its XDP program and its queues as the host's present state
//! calls for, and takes a faulty queue out of use. The sockets answer whatever XDP does not.

use std::net::SocketAddr;
use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, bail};

use super::batch_responder::QueueState;
use super::interface_plan::{self, HostNetwork, InterfacePlan};
use super::queue_slot::QueueSlot;
use super::xdp_manager::XdpWorkers;
use super::xdp_worker::WorkerQueue;
use crate::config::{Hardware, Settings, ZeroCopy};
use crate::host::cores;
use crate::responder::BATCH;
use crate::responder::arrival::WireCorrection;
use crate::shared::interfaces::InterfaceStatus;
use crate::sys::bpf::{self, AttachMode};
use crate::sys::netlink::LinkInfo;
use crate::sys::nic::Nic;
use crate::sys::udp;
use crate::xdp::attach::{attach, attach_anew, explain_load_error};
use crate::xdp::facts::{KernelFacts, NicFacts};
use crate::xdp::health::Fault;
use crate::xdp::mode::{self, Choice, Refusals, XdpMode};
use crate::xdp::queue::{OpenError, SteeringCounters, XdpQueue};
use crate::xdp::server_program::ServerProgram;

/// A plain IPv4 reply's bytes on the wire, with its FCS, preamble and inter-frame gap.
const SHORTEST_REPLY_ON_WIRE: usize = 114;
/// After this many failures of one queue in zero copy, `xdp.zero_copy = "auto"` gives that up.
const ZERO_COPY_FAILURES: u32 = 2;

pub struct ServedInterface {
    pub nic: Nic,
    settings: Settings,
    listening: Vec<SocketAddr>,
    kernel: KernelFacts,
    /// Why there is no program, if there is none.
    program: Result<ServerProgram, String>,
    attached: Option<AttachMode>,
    refusals: Refusals,
    /// Why the program cannot read the hardware timestamps that the NIC is to be asked for.
    pub unreadable_timestamps: Option<String>,
    choice: Choice,
    /// What the log last said of `choice`.
    logged: String,
    /// What keeps XDP off the whole interface, against the plan.
    trouble: Option<String>,
    slots: Vec<QueueSlot>,
    link: LinkInfo,
}

impl ServedInterface {
    /// Loads the program, which needs privileges that the server then gives up, and attaches it.
    pub fn attach(
        nic: Nic,
        settings: &Settings,
        listening: &[SocketAddr],
        host: &HostNetwork,
    ) -> Result<Self> {
        let kernel = KernelFacts::gather();
        if kernel.missing_option.is_none() {
            bpf::require_capabilities()?;
        }
        let facts = NicFacts::gather(&nic, &kernel, &host.links).context("it is gone")?;
        let mut interface = Self {
            nic,
            settings: settings.clone(),
            listening: listening.into(),
            kernel,
            program: Err(String::new()),
            attached: None,
            refusals: Refusals::default(),
            unreadable_timestamps: None,
            choice: Choice::sockets(String::new()),
            logged: String::new(),
            trouble: None,
            slots: Vec::new(),
            link: facts.link.clone(),
        };
        interface.load_program(&facts);
        if !interface.attach_as_planned(&facts, host)? {
            // A program that is bound to the device cannot run in generic mode.
            interface.load_program(&facts);
            interface.attach_as_planned(&facts, host)?;
        }
        Ok(interface)
    }

    fn load_program(&mut self, facts: &NicFacts) {
        let answers_in_kernel = self.settings.xdp.answer_in_kernel;
        let preferences = interface_plan::preferences(&self.settings);
        let mode = mode::choose(facts, preferences, &self.refusals).mode;
        let timestamps = &self.settings.timestamps;
        let has_clock = timestamps.phc.is_some() || self.nic.clock_device().is_some();
        if has_clock && timestamps.hardware != Hardware::Off && mode != XdpMode::Sockets {
            self.unreadable_timestamps = mode::obstacle_to_timestamps(facts, mode);
            if self.unreadable_timestamps.is_none() {
                match ServerProgram::load(Some(self.nic.index), answers_in_kernel) {
                    Ok(program) => {
                        self.program = Ok(program);
                        return;
                    }
                    Err(error) => {
                        self.unreadable_timestamps = Some(format!(
                            "the kernel refused the XDP program that reads them ({error:#})"
                        ));
                    }
                }
            }
        }
        self.program = ServerProgram::load(None, answers_in_kernel)
            .map_err(|error| explain_load_error(&error));
    }

    pub fn program(&self) -> Option<&ServerProgram> {
        self.program.as_ref().ok()
    }

    pub fn uses_xdp(&self) -> bool {
        self.attached.is_some()
    }

    fn plan(&self, facts: &NicFacts, host: &HostNetwork) -> InterfacePlan {
        let plan = InterfacePlan::new(
            facts,
            host,
            &self.settings,
            &self.listening,
            &self.refusals,
            self.unreadable_timestamps.as_deref(),
        );
        match &self.program {
            Err(reason) if plan.choice.mode != XdpMode::Sockets => {
                InterfacePlan::sockets(Choice::sockets(reason.clone()))
            }
            _ => plan,
        }
    }

    /// Gives false if the driver refused native XDP. Attaching resets some NICs, so a program is
    /// attached only when it is first of use, and then stays for as long as it does no harm.
    fn attach_as_planned(&mut self, facts: &NicFacts, host: &HostNetwork) -> Result<bool> {
        let choice = self.plan(facts, host).choice;
        let Ok(program) = &mut self.program else {
            return Ok(true);
        };
        if choice.mode == XdpMode::Sockets {
            return Ok(true);
        }
        // The MTU can rule native XDP in or out at any time. virtio-net even lets it be raised
        // under a native program, and then drops the host's jumbo frames.
        let is_native = |mode| mode == AttachMode::Native;
        if self.attached.map(is_native) != Some(choice.mode.is_native()) {
            program.program.detach();
            self.attached = None;
            self.attached = attach(&mut program.program, facts, choice.mode, &mut self.refusals)?;
        }
        Ok(self.attached.is_some())
    }

    fn detach(&mut self) {
        if let Ok(program) = &mut self.program {
            program.program.detach();
        }
        self.attached = None;
    }

    /// Opens the queues at the start, when a failure is to stop the server.
    pub fn open_first_queues(
        &mut self,
        host: &HostNetwork,
        workers: &mut XdpWorkers,
    ) -> Result<()> {
        // A refusal of zero copy changes the plan, and then the queues are opened by the new one.
        for _ in 0..2 {
            self.follow(host)?;
            interface_plan::require_forced_zero_copy(&self.choice, &self.settings)?;
            if self.open_due_queues(0, workers)? {
                break;
            }
        }
        self.log_choice();
        Ok(())
    }

    /// Brings the program, its addresses and the choice of mode up to date with the host.
    pub fn review(&mut self, host: &HostNetwork) {
        let trouble = self.follow(host).err().map(|error| format!("{error:#}"));
        if let Some(trouble) = &trouble {
            self.adopt(Choice::sockets(trouble.clone()));
            // An interface that was renamed, or moved to another namespace, still has the program.
            self.detach();
        }
        self.trouble = trouble;
    }

    fn follow(&mut self, host: &HostNetwork) -> Result<()> {
        let facts = self.gather_facts(host)?;
        if facts.link.mtu != self.link.mtu {
            self.refusals.native = None;
        }
        self.link = facts.link.clone();
        self.attach_as_planned(&facts, host)?;
        let mut plan = self.plan(&facts, host);
        if let Some((program, mac)) = self.program().zip(facts.link.mac) {
            program.set_addresses(mac, &plan.addresses);
        }
        if self.attached.is_none() && plan.choice.mode != XdpMode::Sockets {
            plan.choice = Choice::sockets("the XDP program is yet to be attached".into());
        }
        // An interface that is down shows no interrupts, which is no reason to change its mode.
        if facts.link.is_up || self.choice.mode == XdpMode::Sockets {
            self.adopt(plan.choice);
        }
        // A hypervisor makes up a virtual NIC's speed, and may send much faster.
        let speed = self.nic.megabits_per_second();
        let speed = speed.filter(|_| facts.driver != "virtio_net");
        let wire_step = WireCorrection::for_speed(speed).nanos_on_wire(SHORTEST_REPLY_ON_WIRE);
        for slot in &self.slots {
            slot.set_wire_step(wire_step);
        }
        Ok(())
    }

    /// Moves on to a new interface of the same name, if there is one.
    fn gather_facts(&mut self, host: &HostNetwork) -> Result<NicFacts> {
        let name = self.nic.name.clone();
        let Some(link) = host.links.iter().find(|link| link.name == name) else {
            bail!("{name} is gone");
        };
        if link.index != self.nic.index {
            let is_bound = self.program().is_some_and(|one| one.is_device_bound);
            if is_bound || self.unreadable_timestamps.is_some() {
                bail!("{name} was replaced; restart the server to use the new NIC and its clock");
            }
            self.nic.index = link.index;
            self.detach();
            self.refusals = Refusals::default();
            self.adopt(Choice::sockets(format!("{name} was replaced")));
        }
        NicFacts::gather(&self.nic, &self.kernel, &host.links).context("it is gone")
    }

    /// Recalls the queues that do not suit a new choice. They are opened again in later rounds.
    fn adopt(&mut self, choice: Choice) {
        let is_same_layout = choice.layout == self.choice.layout;
        for number in 0..self.slots.len() as u32 {
            if number >= choice.queues || !is_same_layout {
                self.close_queue(number);
                self.slots[number as usize].start_afresh();
            }
            if number >= choice.queues {
                self.slots[number as usize].trouble = None;
            }
        }
        if let Ok(program) = &self.program {
            for number in self.slots.len() as u32..choice.queues {
                let steering = SteeringCounters::new(&program.steering, number);
                self.slots.push(QueueSlot::new(steering));
            }
        }
        self.choice = choice;
    }

    /// The sockets have the queue's requests from this moment, even if its worker is stuck.
    fn close_queue(&self, number: u32) {
        let slot = &self.slots[number as usize];
        if let Some(program) = self.program().filter(|_| slot.core().is_some()) {
            // The kernel has removed the socket already if the interface is gone.
            let _ = program.program.stop_steering(number);
        }
        slot.recall();
    }

    /// To be called four times a second.
    pub fn make_round(&mut self, round: u64, workers: &mut XdpWorkers) {
        for number in 0..self.slots.len() as u32 {
            if let Some(fault) = self.slots[number as usize].examine(round, self.link.has_carrier) {
                self.give_up_queue(number, fault, round);
            }
        }
        // Each failure is in its queue's `trouble`, for the alarm.
        let _ = self.open_due_queues(round, workers);
        self.log_choice();
    }

    fn give_up_queue(&mut self, number: u32, fault: Fault, round: u64) {
        self.close_queue(number);
        let slot = &mut self.slots[number as usize];
        slot.fail(format!("queue {number} {fault}"), round);
        if matches!(fault, Fault::NotSending | Fault::Starved)
            && self.choice.mode == XdpMode::ZeroCopy
            && self.settings.xdp.zero_copy == ZeroCopy::Auto
            && slot.failures >= ZERO_COPY_FAILURES
        {
            self.refusals.zero_copy = Some(format!("in zero-copy mode its queue {number} {fault}"));
        }
    }

    /// Gives false if the driver refused zero copy, so that the mode must be chosen again.
    fn open_due_queues(&mut self, round: u64, workers: &mut XdpWorkers) -> Result<bool> {
        let open_before = self.cores_in_use().count();
        let result = self.try_due_queues(round, workers);
        if self.choice.layout.needs_new_attach
            && self.cores_in_use().count() > open_before
            && let Ok(program) = &mut self.program
        {
            // After a failure, the next review attaches it.
            self.attached = None;
            attach_anew(&mut program.program, self.nic.index)?;
            self.attached = Some(AttachMode::Native);
        }
        result
    }

    fn try_due_queues(&mut self, round: u64, workers: &mut XdpWorkers) -> Result<bool> {
        for number in 0..self.choice.queues {
            if !self.slots[number as usize].is_due_to_open(round) {
                continue;
            }
            let error = match self.open_queue(number, round, workers) {
                Ok(()) => continue,
                // With other queues in zero copy already, this one alone is at fault.
                Err(OpenError::ZeroCopyRefused(reason)) if number > 0 => anyhow!(reason),
                Err(OpenError::ZeroCopyRefused(reason)) => {
                    self.refusals.zero_copy = Some(reason);
                    return Ok(false);
                }
                Err(OpenError::Other(error)) => error,
            };
            let trouble = format!("queue {number} cannot be opened: {error:#}");
            self.slots[number as usize].fail(trouble.clone(), round);
            bail!(trouble);
        }
        Ok(true)
    }

    fn open_queue(
        &mut self,
        number: u32,
        round: u64,
        workers: &mut XdpWorkers,
    ) -> Result<(), OpenError> {
        let Ok(ServerProgram { program, .. }) = &self.program else {
            return Ok(());
        };
        let slot = &mut self.slots[number as usize];
        let core = workers.core_for(&self.link, number);
        // Memory comes from the NUMA node of the core that first touches it.
        cores::confine(&[core]);
        let steering = slot.steering.clone();
        let queue = XdpQueue::open(&self.nic.name, number, self.choice.layout, steering);
        cores::confine(&workers.cores.others);
        let mut queue = queue?;
        if self.settings.workers.busy_poll {
            udp::prefer_busy_polling(queue.socket.as_fd(), BATCH)
                .context("workers.busy_poll needs CAP_NET_ADMIN")?;
            queue.busy_polls = true;
        }
        let channel = slot.lend(core, queue.is_zero_copy(), round);
        let nic = workers.context.timestamping_nic(self.nic.index);
        let state = QueueState::new(self.nic.index, nic);
        let steered = queue.start_steering(program, number);
        let queue = WorkerQueue::new(queue, state, channel);
        if let Err(error) = steered.and_then(|()| workers.hand_over(core, queue)) {
            slot.forget_loan();
            return Err(error.into());
        }
        Ok(())
    }

    /// The core of each queue that is being served.
    pub fn cores_in_use(&self) -> impl Iterator<Item = usize> {
        self.slots.iter().filter_map(QueueSlot::core)
    }

    fn log_choice(&mut self) {
        let line = format!("{}: {}", self.nic.name, self.choice);
        if line == self.logged {
            return;
        }
        if self.choice.mode == XdpMode::Sockets {
            log::warn!("{line}");
        } else if self.settings.xdp.answer_in_kernel {
            log::info!("{line}; plain requests are answered in the kernel");
        } else {
            log::info!("{line}");
        }
        self.logged = line;
    }

    pub fn status(&self) -> InterfaceStatus {
        let mut status = InterfaceStatus {
            name: self.nic.name.clone(),
            mode: self.choice.mode.name().into(),
            reason: self.choice.reason(),
            faults: Vec::from_iter(self.trouble.clone()),
            ..InterfaceStatus::default()
        };
        for slot in &self.slots {
            slot.add_to(&mut status);
            status.faults.extend(slot.trouble.clone());
        }
        status
    }
}
