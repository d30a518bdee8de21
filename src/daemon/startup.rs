//! Opens everything while it still may, gives up its privileges, and only then starts threads.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use arc_swap::{ArcSwap, ArcSwapOption};
use crossbeam::channel::{Receiver, bounded};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::recorder::Recorder;
use super::reloadable::{self, Reloadable};
use super::supervisor::{Reread, Signals, Supervisor};
use super::timekeeping::Timekeeping;
use super::timestamping::Timestamping;
use super::{confinement, dispatch, host_clock, timestamping};
use crate::config::Settings;
use crate::config::source::EXAMPLES;
use crate::host::cores::{self, Cores};
use crate::host::logging::{self, WarnOnce};
use crate::host::state::StateDir;
use crate::host::{addresses, tcp, threads};
use crate::live::{Link, Live};
use crate::monitor;
use crate::protocol::nts::cookie::Secret;
use crate::responder::ResponderShared;
use crate::sources::{self, Opened, SourceBuilder, Task, broadcast};
use crate::sys::nic::Nic;
use crate::sys::opener::{Access, Opener};
use crate::sys::privileges::{self, Account};
use crate::sys::{self, clock};
use crate::time::seqlock::seqlock;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};
use crate::timekeeper::Event;
use crate::workers::interface_plan::HostNetwork;
use crate::workers::listeners::{self, Listeners, explain};
use crate::workers::{ServedInterface, WorkerContext, XdpManager, key_exchange, socket_worker};

/// A server that has everything open, and has yet to start.
pub struct Daemon {
    pub live: Arc<Live>,
    pub listening: Vec<SocketAddr>,
    pub metrics: SocketAddr,
    account: Option<Account>,
    cores: Cores,
    listeners: Listeners,
    monitor: TcpListener,
    key_exchange: Vec<(TcpListener, u16)>,
    recorder: Option<Recorder>,
    timekeeping: Timekeeping,
    events: Receiver<(Stamp<Raw>, Event)>,
    tasks: Vec<Task>,
    supervisor: Supervisor,
}

impl Daemon {
    /// `reread` gives the settings again on SIGHUP, from `config_file` if there is one.
    pub fn open(settings: Settings, config_file: Option<PathBuf>, reread: Reread) -> Result<Self> {
        ensure!(
            !settings.source.is_empty(),
            "no source of time is given; add one, such as {EXAMPLES}"
        );
        ensure!(
            !settings.clock.steer_host || privileges::has(caps::Capability::CAP_SYS_TIME),
            "clock.steer_host needs CAP_SYS_TIME; grant it, or start as root"
        );
        logging::hold();
        let signals = Signals::catch()?;
        let account = confinement::account(&settings)?;
        let opener = opener(&settings, config_file, account.as_ref())?;
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }

        let cores = Cores::allowed(settings.nts.cert.is_some());
        let listeners = Listeners::bind(&listeners::wanted(&settings), cores.workers.len())?;
        let monitor = tcp::listen(settings.metrics)
            .map_err(|error| explain(&error, settings.metrics, "--metrics"))?;
        let key_exchange = key_exchange_listeners(&settings, &listeners)?;
        let (state, own_secret) = open_state(&settings, account.as_ref())?;
        let reloadable = Reloadable::load(&opener, &settings, own_secret)?;

        // Watched before the first look, so that no change falls between.
        let changes = addresses::Changes::watch()?;
        let interfaces = attach_xdp(&settings, &listeners.addresses)?;
        let mut clocks = Vec::new();
        let timestamping = Timestamping::enable(&settings, &opener, &interfaces, &mut clocks)?;
        let (writer, snapshot) = seqlock(Snapshot::default());
        let live = Arc::new(Live {
            snapshot,
            policy: Arc::new(ArcSwap::from_pointee(reloadable.policy)),
            shared: ResponderShared::new(&mut fastrand::Rng::with_seed(sys::random()?)),
            report: ArcSwap::default(),
            links: Mutex::new(vec![Link::default(); settings.numbered_sources().len()]),
            leap_table: ArcSwapOption::from_pointee(reloadable.leap_table.clone()),
            certificate: ArcSwapOption::from_pointee(reloadable.certificate),
            nics: timestamping.nics(),
            counters: Default::default(),
            interfaces: Default::default(),
            key_exchanges: Default::default(),
            watchdog: Default::default(),
            is_stopping: false.into(),
            opener,
        });
        let xdp_manager = XdpManager::new(
            worker_context(&live),
            &settings,
            &cores,
            interfaces,
            live.interfaces.clone(),
        )?;

        let (sender, events) = bounded(4096);
        let saved = state
            .as_ref()
            .and_then(|state| WarnOnce::default().note("starting cold", state.frequency())?);
        for event in reloadable
            .leap_table
            .map(Event::Leaps)
            .into_iter()
            .chain(saved.map(Event::Frequency))
        {
            sender.send((clock::raw(), event))?;
        }
        let builder = SourceBuilder {
            live: &live,
            settings: &settings,
            events: &sender,
            listeners: &listeners,
            clocks,
            opened: Opened::default(),
        };
        let Opened {
            mut tasks,
            mailboxes,
        } = builder.open_sources()?;
        if settings.control.ntpq || !mailboxes.is_empty() {
            tasks.push(dispatch::task(
                &live,
                settings.numbered_sources(),
                mailboxes,
                listeners.outbox()?,
            ));
        }
        if !settings.broadcast.to.is_empty() {
            tasks.push(broadcast::sending_task(
                &live,
                &settings.broadcast,
                listeners.outbox()?,
            )?);
        }

        let (notifier, notices) = bounded(256);
        let timekeeping = Timekeeping::new(&live, &settings, writer, notifier);
        let recorder = settings
            .record
            .as_ref()
            .map(|path| Recorder::create(path, &settings))
            .transpose()?;
        let frequency = timekeeping.frequency.clone();
        let supervisor = Supervisor {
            live: live.clone(),
            settings,
            reread,
            signals,
            changes,
            xdp_manager,
            timestamping,
            state,
            own_secret,
            events: sender,
            notices,
            frequency,
            recording: None,
        };
        let (listening, metrics) = (listeners.addresses.clone(), monitor.local_addr()?);
        Ok(Self {
            live,
            listening,
            metrics,
            account,
            cores,
            listeners,
            monitor,
            key_exchange,
            recorder,
            timekeeping,
            events,
            tasks,
            supervisor,
        })
    }

    /// Serves until told to stop. `companions` start with the server's own threads.
    pub fn run(self, companions: Vec<Task>) -> Result<()> {
        let Self {
            live,
            mut supervisor,
            mut timekeeping,
            ..
        } = self;
        let settings = supervisor.settings.clone();
        confinement::confine(&settings, self.account.as_ref(), !live.nics.is_empty())?;
        cores::confine(&self.cores.others);
        let addresses: Vec<_> = self.listening.iter().map(ToString::to_string).collect();
        log::info!(
            "serving NTP on {}; the dashboard is at http://{}/",
            addresses.join(" and "),
            self.metrics
        );
        if settings.clock.smear {
            log::warn!(
                "clock.smear is on: around a leap second this server will be up to half a second from UTC, which no public server may be"
            );
        }

        if let Some(recorder) = self.recorder {
            let (sender, entries) = bounded(16_384);
            timekeeping.trace = Some(sender.clone());
            let record = move || {
                recorder.run(&entries);
                Ok(())
            };
            supervisor.recording = Some((sender, threads::spawn("recorder", &[], record)?));
        }
        timekeeping.start(self.events)?;
        supervisor.xdp_manager.start()?;
        // Where XDP does the work, the socket workers leave the spinning to it.
        let spins = settings.workers.busy_poll && settings.interface.is_empty();
        for (&core, sockets) in self.cores.workers.iter().zip(self.listeners.sockets) {
            socket_worker::spawn(&worker_context(&live), core, sockets, spins)?;
        }
        if !self.key_exchange.is_empty() {
            key_exchange::spawn(&live, self.key_exchange, &settings.nts)?;
        }
        if settings.clock.steer_host {
            host_clock::spawn(&live, settings.clock.step.0)?;
        }
        monitor::http::spawn(&live, self.monitor)?;
        logging::release();
        self.tasks
            .into_iter()
            .chain(companions)
            .try_for_each(Task::start)?;
        supervisor.run()
    }
}

/// Forked before anything else is open, so that the helper holds no socket and no XDP link.
fn opener(
    settings: &Settings,
    config_file: Option<PathBuf>,
    account: Option<&Account>,
) -> Result<Opener> {
    let card_clocks = timestamping::candidates(settings)?
        .into_iter()
        .filter_map(|candidate| candidate.clock);
    let readable = reloadable::paths(settings)
        .into_iter()
        .chain(config_file)
        .chain(card_clocks)
        .map(|path| (path, Access::Read));
    let allowed: Vec<_> = readable
        .chain(settings.source.iter().flat_map(sources::devices))
        .collect();
    match account {
        Some(account) if !allowed.is_empty() => Opener::with_helper(account, &allowed),
        _ => Ok(Opener::default()),
    }
}

fn key_exchange_listeners(
    settings: &Settings,
    listeners: &Listeners,
) -> Result<Vec<(TcpListener, u16)>> {
    let mut addresses = listeners.addresses.clone();
    addresses.retain(|_| settings.nts.cert.is_some());
    addresses.sort_by_key(SocketAddr::ip);
    addresses.dedup_by_key(|address| address.ip());
    let listen = |mut address: SocketAddr| {
        let ntp_port = address.port();
        address.set_port(settings.nts.port);
        Ok((
            tcp::listen(address).map_err(|error| explain(&error, address, "nts.port"))?,
            ntp_port,
        ))
    };
    addresses.into_iter().map(listen).collect()
}

/// Without the default folder the server still runs, as it must for a user who cannot make it.
fn open_state(
    settings: &Settings,
    account: Option<&Account>,
) -> Result<(Option<StateDir>, Option<Secret>)> {
    let state = match StateDir::open(&settings.state_dir) {
        Err(error) if settings.state_dir != Settings::default().state_dir => return Err(error),
        state => WarnOnce::default().note("nothing will be saved", state),
    };
    let mut secret = None;
    if settings.nts.cert.is_some() {
        let stored = state
            .as_ref()
            .filter(|_| settings.nts.secret.is_none())
            .map(StateDir::cookie_secret);
        let stored = stored.and_then(|stored| {
            WarnOnce::default().note("cookies will not outlive this run", stored)
        });
        secret = Some(stored.map_or_else(|| sys::random().map(Secret), Ok)?);
    }
    if let Some((state, account)) = state.as_ref().zip(account) {
        WarnOnce::default().note(
            "cannot hand over the state folder",
            state.hand_to(&account.user),
        );
    }
    Ok((state, secret))
}

fn attach_xdp(settings: &Settings, listening: &[SocketAddr]) -> Result<Vec<ServedInterface>> {
    let mut interfaces = Vec::new();
    for name in &settings.interface {
        let nic = Nic::find(name)?;
        let interface = ServedInterface::attach(nic, settings, listening, &HostNetwork::read()?);
        interfaces.push(interface.with_context(|| name.clone())?);
    }
    Ok(interfaces)
}

fn worker_context(live: &Live) -> WorkerContext {
    WorkerContext {
        snapshot: live.snapshot.clone(),
        policy: live.policy.clone(),
        shared: live.shared.clone(),
        nics: live.nics.clone(),
        counters: live.counters.clone(),
        watchdog: live.watchdog.clone(),
    }
}
