//! Keeps a worker on every queue of every interface, as links, addresses and queues change.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{JoinHandle, sleep};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use arc_swap::ArcSwapOption;

use super::batch_responder::QueueState;
use super::interface::Interface;
use super::planner;
use super::xdp_worker::{self, Queue, QueueReport};
use crate::config::Settings;
use crate::host::cores::{self, Cores};
use crate::host::logging::WarnOnce;
use crate::host::{addresses, threads};
use crate::live::{Counted, Counters, InterfaceStatus, Live};
use crate::protocol::kernel::MAX_QUEUES;
use crate::responder::{BATCH, Policy, plan};
use crate::sys::bpf::Mode;
use crate::sys::udp;
use crate::sys::xsk::{Options, Xsk};
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;

/// Rounds of the supervisor before queues that failed are tried again. A try disturbs the
/// others, so each wait is twice the last.
const FIRST_RETRY: u64 = 32;

struct Post {
    interface: Interface,
    /// Zero once the interface is gone.
    wanted_queues: u32,
    reports: Vec<Arc<QueueReport>>,
    /// The mode, and the counts of sockets that have since been closed.
    status: InterfaceStatus,
    warning: WarnOnce,
}

pub struct XdpManager {
    live: Arc<Live>,
    settings: Settings,
    cores: Cores,
    listening: Vec<SocketAddr>,
    posts: Vec<Post>,
    /// By core: open, and waiting for their workers.
    queues: BTreeMap<usize, Vec<Queue>>,
    workers: Vec<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
    installed: Arc<ArcSwapOption<Policy>>,
    rounds: u64,
    rounds_short: u64,
    warning: WarnOnce,
}

impl XdpManager {
    /// Opens the queues, and starts no thread yet.
    pub fn new(
        live: &Arc<Live>,
        settings: &Settings,
        cores: &Cores,
        listening: &[SocketAddr],
        interfaces: Vec<Interface>,
    ) -> Result<Self> {
        let post = |interface: Interface| {
            let status = InterfaceStatus {
                name: interface.nic.name.clone(),
                ..InterfaceStatus::default()
            };
            Post {
                interface,
                wanted_queues: 0,
                reports: Vec::new(),
                status,
                warning: WarnOnce::default(),
            }
        };
        let mut xdp_manager = Self {
            live: live.clone(),
            settings: settings.clone(),
            cores: cores.clone(),
            listening: listening.into(),
            posts: interfaces.into_iter().map(post).collect(),
            queues: BTreeMap::new(),
            workers: Vec::new(),
            stop: Arc::default(),
            installed: Arc::default(),
            rounds: 0,
            rounds_short: 0,
            warning: WarnOnce::default(),
        };
        (0..xdp_manager.posts.len()).try_for_each(|index| xdp_manager.open_queues(index))?;
        Ok(xdp_manager)
    }

    pub fn start(&mut self) -> Result<()> {
        self.start_workers()?;
        self.follow_addresses();
        if self.settings.xdp.answer_in_kernel && !self.posts.is_empty() {
            for Post { interface, .. } in &self.posts {
                let counters =
                    Counters::Kernel(Arc::new(interface.tables.program.memory("counts")?));
                threads::lock(&self.live.counted).push(Counted {
                    path: "kernel",
                    worker: interface.nic.name.clone(),
                    counters,
                });
            }
            self.install_rules()?;
            let desks = self.posts.iter().map(|post| {
                (
                    post.interface.tables.board.clone(),
                    card_of(&self.live, &post.interface),
                )
            });
            planner::spawn(&self.live, desks.collect(), self.installed.clone())?;
        }
        self.publish_status();
        Ok(())
    }

    fn start_workers(&mut self) -> Result<()> {
        self.stop = Arc::default();
        for (core, queues) in std::mem::take(&mut self.queues) {
            self.workers.push(xdp_worker::spawn(
                &self.live,
                core,
                queues,
                self.settings.workers.busy_poll,
                self.stop.clone(),
            )?);
        }
        Ok(())
    }

    fn open_queues(&mut self, index: usize) -> Result<()> {
        let post = &mut self.posts[index];
        let Interface {
            nic, mode, tables, ..
        } = &post.interface;
        post.wanted_queues = queues_of(&post.interface);
        let mut options = Options {
            zero_copy: *mode == Mode::Native,
            huge_pages: self.settings.xdp.huge_pages,
            originates: false,
        };
        for number in 0..post.wanted_queues {
            let core = self.cores.for_queue(&nic.name, number, |core| {
                self.queues.get(&core).map_or(0, Vec::len)
            });
            // Memory comes from the NUMA node of the core that first touches it.
            cores::confine(&[core]);
            let socket = open_socket(&nic.name, number, &mut options);
            cores::confine(&self.cores.others);
            let socket = socket.with_context(|| format!("{} queue {number}", nic.name))?;
            if self.settings.workers.busy_poll {
                udp::prefer_busy_polling(socket.as_fd(), BATCH)
                    .context("workers.busy_poll needs CAP_NET_ADMIN")?;
            }
            tables.program.steer_queue_to(number, socket.as_fd())?;
            let report = Arc::<QueueReport>::default();
            post.reports.push(report.clone());
            let lane = QueueState::new(nic.index, card_of(&self.live, &post.interface));
            self.queues.entry(core).or_default().push(Queue {
                socket,
                lane,
                report,
            });
        }
        post.status.mode = match (mode, options.zero_copy) {
            _ if post.wanted_queues == 0 => {
                return Err(anyhow!(
                    "{} is gone; restart the server to use XDP on its successor",
                    nic.name
                ));
            }
            (Mode::Native, true) => "zero copy",
            (Mode::Native, false) => "copy",
            (Mode::Generic, _) => "generic",
        }
        .into();
        let extra = if self.settings.xdp.answer_in_kernel {
            ", with plain requests answered in the kernel"
        } else {
            ""
        };
        let queues = if post.wanted_queues == 1 {
            "1 queue".into()
        } else {
            format!("{} queues", post.wanted_queues)
        };
        log::info!(
            "{}: AF_XDP in {} mode on {queues}{extra}",
            nic.name,
            post.status.mode
        );
        Ok(())
    }

    pub fn follow_addresses(&mut self) {
        let update = |local: Vec<_>| {
            self.posts.iter().try_for_each(
                |Post {
                     interface: Interface { nic, tables, .. },
                     ..
                 }| {
                    tables.set_addresses(
                        &nic.name,
                        nic.strips_tags(),
                        nic.mac().unwrap_or_default(),
                        &local,
                        &self.listening,
                    )
                },
            )
        };
        self.warning.note(
            "cannot follow address changes",
            addresses::local().and_then(update),
        );
    }

    /// Gives the kernel the current policy. Workers answer for it meanwhile.
    pub fn install_rules(&self) -> Result<()> {
        if self.settings.xdp.answer_in_kernel {
            if self.installed.swap(None).is_some() {
                sleep(Duration::from_secs_f64(1.5 * plan::SPAN));
            }
            let policy = self.live.policy.load_full();
            self.posts
                .iter()
                .try_for_each(|post| post.interface.tables.set_rules(&policy))?;
            self.installed.store(Some(policy));
        }
        Ok(())
    }

    /// Reopens the queues if their number has changed or one has failed. Sockets answer meanwhile.
    pub fn make_round(&mut self) -> Result<()> {
        self.rounds += 1;
        let is_short = self
            .posts
            .iter()
            .any(|post| post.reports.len() < post.wanted_queues as usize);
        self.rounds_short = if is_short { self.rounds_short + 1 } else { 0 };
        let is_retry_due = self.rounds_short >= FIRST_RETRY && self.rounds_short.is_power_of_two();
        let has_changed = |post: &Post| {
            queues_of(&post.interface) != post.wanted_queues
                || post
                    .reports
                    .iter()
                    .any(|report| report.is_broken.load(Relaxed))
        };
        // A stuck worker could never be joined, and is left to the watchdog.
        if (is_retry_due || self.rounds.is_multiple_of(4) && self.posts.iter().any(has_changed))
            && self.stop_workers()
        {
            for index in 0..self.posts.len() {
                let post = &mut self.posts[index];
                post.status = InterfaceStatus {
                    frames_sending: 0,
                    ..post.current_status()
                };
                post.reports.clear();
                let opened = self.open_queues(index);
                self.posts[index]
                    .warning
                    .note("only the sockets can answer", opened);
            }
            self.start_workers()?;
        }
        self.publish_status();
        Ok(())
    }

    fn stop_workers(&mut self) -> bool {
        self.stop.store(true, Relaxed);
        let has_stopped = (0..100).any(|_| {
            sleep(Duration::from_millis(10));
            self.workers.iter().all(JoinHandle::is_finished)
        });
        self.workers.retain(|worker| !worker.is_finished());
        has_stopped
    }

    fn publish_status(&self) {
        *threads::lock(&self.live.interfaces) =
            self.posts.iter().map(Post::current_status).collect();
    }
}

impl Post {
    fn current_status(&self) -> InterfaceStatus {
        let mut status = InterfaceStatus {
            queues: self.reports.len(),
            ..self.status.clone()
        };
        for report in &self.reports {
            status.dropped += report.dropped.load();
            status.invalid_descriptors += report.invalid_descriptors.load();
            status.frames_sending += report.sending.load();
        }
        status
    }
}

fn queues_of(interface: &Interface) -> u32 {
    let is_there =
        nix::net::if_::if_nametoindex(interface.nic.name.as_str()) == Ok(interface.nic.index);
    if is_there {
        interface.nic.receive_queues().min(MAX_QUEUES)
    } else {
        0
    }
}

fn card_of(live: &Live, interface: &Interface) -> Option<Reader<NicMap>> {
    live.cards
        .iter()
        .find(|card| card.nic.index == interface.nic.index)
        .map(|card| card.map.clone())
}

/// Gives up zero copy, for this queue and the later ones, if the driver lacks it.
fn open_socket(interface: &str, queue: u32, options: &mut Options) -> Result<Xsk<BATCH>> {
    let mut busy = 0;
    loop {
        let error = match Xsk::open(interface, queue, *options) {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        let lacks_huge_pages = options.huge_pages && error.kind() == io::ErrorKind::OutOfMemory;
        match error.kind() {
            // The kernel frees a closed socket's queue, locked memory and huge pages a little later.
            _ if busy < 100
                && (lacks_huge_pages
                    || matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENOBUFS))) =>
            {
                busy += 1;
                sleep(Duration::from_millis(20));
            }
            io::ErrorKind::ResourceBusy => {
                return Err(anyhow!(
                    "another AF_XDP socket has this queue; stop its owner"
                ));
            }
            _ if options.zero_copy => (options.zero_copy, busy) = (false, 0),
            _ if lacks_huge_pages => {
                return Err(anyhow!(
                    "there are too few huge pages; reserve two for each queue with `sysctl vm.nr_hugepages`"
                ));
            }
            _ => {
                return Err(anyhow!(
                    "cannot open an AF_XDP socket ({error}); it needs CAP_NET_RAW, and CAP_IPC_LOCK or 4 MiB of lockable memory"
                ));
            }
        }
    }
}
