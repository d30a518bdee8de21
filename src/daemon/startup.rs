//! Start-up: opens everything while the process still may, gives up its privileges, and only then
//! starts threads.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, bounded};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};

use super::dispatch::Dispatcher;
use super::handles::Handles;
use super::recorder::Recorder;
use super::reloadable::{self, Reloadable};
use super::supervisor::{Recording, Reread, Signals, Supervisor, Warnings};
use super::timekeeping::Timekeeping;
use super::timestamping::Timestamping;
use super::{confinement, host_clock, preflight, timestamping};
use crate::config::Settings;
use crate::host::cores::{self, Cores};
use crate::host::logging::{self, WarnOnce};
use crate::host::state::StateDir;
use crate::host::{addresses, tcp, threads};
use crate::monitor;
use crate::protocol::nts::cookie::Secret;
use crate::shared::served_clock::ServedClock;
use crate::sources::phc::Phc;
use crate::sources::{
    self, Events, Opened, RunningSources, SourceBuilder, SourceContext, Task, broadcast,
};
use crate::sys::nic::Nic;
use crate::sys::opener::{Access, Opener};
use crate::sys::privileges::{self, Account};
use crate::sys::{self, clock};
use crate::time::seqlock::seqlock;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};
use crate::timekeeper::Event;
use crate::workers::interface_plan::HostNetwork;
use crate::workers::key_exchange::{self, KeyExchangeListener};
use crate::workers::listeners::{self, Listeners, explain_bind_error};
use crate::workers::{ServedInterface, XdpManager, socket_worker};

/// The lengths of the queues to the timekeeper, from it to the log, and from it to the recorder.
/// They are bounded, so that a thread that stalls cannot use up the memory.
const EVENT_QUEUE_LEN: usize = 4096;
const NOTICE_QUEUE_LEN: usize = 256;
const TRACE_QUEUE_LEN: usize = 16_384;

/// A server that has everything open, and has yet to start.
pub struct Daemon {
    pub listening: Vec<SocketAddr>,
    pub metrics: SocketAddr,
    handles: Handles,
    account: Option<Account>,
    cores: Cores,
    ports: Ports,
    recorder: Option<Recorder>,
    timekeeping: Timekeeping,
    events: Receiver<(Stamp<Raw>, Event)>,
    tasks: Vec<Task>,
    supervisor: Supervisor,
}

impl Daemon {
    /// `reread` gives the settings again on SIGHUP, from `config_file` if there is one.
    pub fn open(settings: Settings, config_file: Option<PathBuf>, reread: Reread) -> Result<Self> {
        settings.require_usable_source()?;
        preflight::checks(&settings)
            .into_iter()
            .collect::<Result<()>>()?;
        logging::hold();
        tighten_umask();
        let signals = Signals::catch()?;
        let account = confinement::account(&settings)?;
        let opener = start_opener(&settings, config_file, account.as_ref())?;
        raise_open_file_limit();

        let cores = Cores::allowed(settings.nts.cert.is_some());
        let ports = Ports::bind(&settings, &cores)?;
        let state = open_state(&settings)?;
        let own_secret = own_cookie_secret(&settings, state.as_ref())?;
        hand_over_state(state.as_ref(), account.as_ref());
        let reloadable = Reloadable::load(&opener, &settings, own_secret)?;

        // The watch begins before the interfaces are first read, so that no change falls between.
        let changes = addresses::Changes::watch()?;
        let interfaces = attach_xdp(&settings, &ports.ntp.addresses)?;
        let mut clocks = Vec::new();
        let timestamping = Timestamping::enable(&settings, &opener, &interfaces, &mut clocks)?;
        let (snapshot_writer, snapshot) = seqlock(Snapshot::default());
        let handles = Handles::new(&settings, snapshot, reloadable, timestamping.nics(), opener)?;
        let xdp_manager = XdpManager::new(
            handles.for_worker(),
            &settings,
            &cores,
            interfaces,
            handles.interfaces.clone(),
        )?;

        let (event_sender, events) = bounded(EVENT_QUEUE_LEN);
        queue_first_events(&event_sender, &handles, state.as_ref())?;
        let context = Arc::new(handles.for_sources());
        let tasks = open_sources(
            &settings,
            &handles,
            &context,
            &event_sender,
            &ports.ntp,
            clocks,
        )?;
        let sources = RunningSources::new(context, event_sender.clone(), &settings);
        let (notice_sender, notices) = bounded(NOTICE_QUEUE_LEN);
        let timekeeping = Timekeeping::new(
            &settings,
            handles.report.clone(),
            handles.drivers.clone(),
            handles.samples_wanted_since.clone(),
            snapshot_writer,
            notice_sender,
        )?;
        let recorder = match &settings.record {
            Some(path) => Some(Recorder::create(path, &settings)?),
            None => None,
        };
        let supervisor = Supervisor {
            context: handles.for_supervisor(),
            settings,
            reread,
            signals,
            changes,
            sources,
            xdp_manager,
            timestamping,
            state,
            own_secret,
            events: event_sender,
            notices,
            frequency: timekeeping.frequency.clone(),
            recording: None,
            warnings: Warnings::default(),
        };
        Ok(Self {
            listening: ports.ntp.addresses.clone(),
            metrics: ports.monitor.local_addr()?,
            handles,
            account,
            cores,
            ports,
            recorder,
            timekeeping,
            events,
            tasks,
            supervisor,
        })
    }

    pub fn clock(&self) -> ServedClock {
        self.handles.clock()
    }

    /// Serves until told to stop. `companions` start with the server's own threads.
    pub fn run(mut self, companions: Vec<Task>) -> Result<()> {
        let settings = self.supervisor.settings.clone();
        let handles = &self.handles;
        confinement::confine(&settings, self.account.as_ref(), !handles.nics.is_empty())?;
        cores::confine(&self.cores.others);
        self.announce(&settings);

        if let Some(recorder) = self.recorder {
            let recording = start_recording(recorder)?;
            self.timekeeping.trace = Some(recording.entries.clone());
            self.supervisor.recording = Some(recording);
        }
        self.timekeeping.start(self.events, &handles.watchdog)?;
        self.supervisor.xdp_manager.start()?;
        // Where XDP does the work, the socket workers leave the spinning to it.
        let spins = settings.workers.busy_poll && settings.interface.is_empty();
        let sockets = self
            .ports
            .ntp
            .sockets
            .into_iter()
            .zip(self.ports.ptp.sockets);
        for (&core, (ntp, ptp)) in self.cores.workers.iter().zip(sockets) {
            socket_worker::spawn(&handles.for_worker(), core, ntp, ptp, spins)?;
        }
        if !self.ports.key_exchange.is_empty() {
            let context = handles.for_key_exchange();
            key_exchange::spawn(context, self.ports.key_exchange, &settings.nts)?;
        }
        if settings.clock.steer_host && privileges::has(caps::Capability::CAP_SYS_TIME) {
            host_clock::spawn(handles.for_host_clock(), settings.clock.step.0)?;
        }
        monitor::http::spawn(handles.for_monitor(), self.ports.monitor)?;
        logging::release();
        for task in self.tasks.into_iter().chain(companions) {
            task.start()?;
        }
        self.supervisor.run()
    }

    fn announce(&self, settings: &Settings) {
        let addresses: Vec<_> = self.listening.iter().map(ToString::to_string).collect();
        log::info!(
            "serving NTP on {}; the dashboard is at http://{}/",
            addresses.join(" and "),
            self.metrics
        );
        if preflight::is_clock_out_of_reach(settings) {
            log::warn!("{}", preflight::CLOCK_OUT_OF_REACH);
        }
        for &address in self.listening.iter().chain([&self.metrics]) {
            if let Some(warning) = listeners::absence_of(address) {
                log::warn!("{warning}");
            }
        }
        if settings.clock.smear {
            log::warn!(
                "clock.smear is on: around a leap second this server will be up to half a second \
                 from UTC, which no public server may be"
            );
        }
    }
}

/// Keeps other users from writing the sockets and files that the server makes, whatever the umask.
fn tighten_umask() {
    umask(umask(Mode::S_IWOTH) | Mode::S_IWOTH);
}

/// Forks the helper that reopens files and devices, if one is needed. This comes before anything
/// else is open, so that the helper holds no socket and no XDP link.
fn start_opener(
    settings: &Settings,
    config_file: Option<PathBuf>,
    account: Option<&Account>,
) -> Result<Opener> {
    let nic_clocks = timestamping::candidates(settings)?
        .into_iter()
        .filter_map(|candidate| candidate.clock);
    let readable = reloadable::paths(settings)
        .into_iter()
        .chain(config_file)
        .chain(nic_clocks)
        .map(|path| (path, Access::Read));
    let allowed: Vec<_> = readable
        .chain(settings.source.iter().flat_map(sources::devices))
        .collect();
    match account {
        Some(account) if !allowed.is_empty() => Opener::with_helper(account, &allowed),
        _ => Ok(Opener::default()),
    }
}

/// The usual soft limit is too low for a socket on each core and the key exchange's connections.
fn raise_open_file_limit() {
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
}

/// Every socket on which the server listens.
struct Ports {
    ntp: Listeners,
    ptp: Listeners,
    monitor: TcpListener,
    key_exchange: Vec<KeyExchangeListener>,
}

impl Ports {
    fn bind(settings: &Settings, cores: &Cores) -> Result<Self> {
        let ntp = Listeners::bind(&listeners::listen_addresses(settings), cores.workers.len())?;
        let ptp = Listeners::bind(&listeners::ptp_addresses(settings), cores.workers.len())?;
        let monitor = tcp::listen(settings.metrics)
            .map_err(|error| explain_bind_error(&error, settings.metrics, "--metrics"))?;
        let key_exchange = bind_key_exchange(settings, &ntp)?;
        Ok(Self {
            ntp,
            ptp,
            monitor,
            key_exchange,
        })
    }
}

/// One listener for each IP address on which NTP is served, or none if NTS is off.
fn bind_key_exchange(settings: &Settings, ntp: &Listeners) -> Result<Vec<KeyExchangeListener>> {
    if settings.nts.cert.is_none() {
        return Ok(Vec::new());
    }
    let mut addresses = ntp.addresses.clone();
    addresses.sort_by_key(SocketAddr::ip);
    addresses.dedup_by_key(|address| address.ip());
    let mut listeners = Vec::new();
    for mut address in addresses {
        let ntp_port = address.port();
        address.set_port(settings.nts.port);
        let socket = tcp::listen(address)
            .map_err(|error| explain_bind_error(&error, address, "nts.port"))?;
        listeners.push(KeyExchangeListener { socket, ntp_port });
    }
    Ok(listeners)
}

/// Without the default folder the server still runs, as it must for a user who cannot make it.
fn open_state(settings: &Settings) -> Result<Option<StateDir>> {
    match StateDir::open(&settings.state_dir) {
        Err(error) if settings.state_dir != Settings::default().state_dir => Err(error),
        state => Ok(WarnOnce::default().ok_or_warn("nothing will be saved", state)),
    }
}

/// The secret that seals NTS cookies while `nts.secret` names no shared one, or `None` if NTS is
/// off. It is kept in the state folder if possible, so that cookies outlive a restart.
fn own_cookie_secret(settings: &Settings, state: Option<&StateDir>) -> Result<Option<Secret>> {
    if settings.nts.cert.is_none() {
        return Ok(None);
    }
    if let Some(state) = state
        && settings.nts.secret.is_none()
        && let Some(stored) = WarnOnce::default()
            .ok_or_warn("cookies will not outlive this run", state.cookie_secret())
    {
        return Ok(Some(stored));
    }
    Ok(Some(Secret(sys::random()?)))
}

/// Gives the state folder to the user that the server is about to become.
fn hand_over_state(state: Option<&StateDir>, account: Option<&Account>) {
    if let Some(state) = state
        && let Some(account) = account
    {
        let result = state.hand_over(&account.user, account.is_shared());
        WarnOnce::default().ok_or_warn("cannot hand over the state folder", result);
    }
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

/// Queues the leap table and the saved frequency, so that the timekeeper has them before a sample.
fn queue_first_events(events: &Events, handles: &Handles, state: Option<&StateDir>) -> Result<()> {
    if let Some(table) = handles.leap_table.load().as_deref() {
        events.send((clock::raw(), Event::Leaps(table.clone())))?;
    }
    if let Some(state) = state
        && let Some(saved) = WarnOnce::default().ok_or_warn("starting cold", state.frequency())
        && let Some(frequency) = saved
    {
        events.send((clock::raw(), Event::Frequency(frequency)))?;
    }
    Ok(())
}

/// Opens the sources. Returns their threads, with the dispatcher's and the broadcast server's if
/// those are needed.
fn open_sources(
    settings: &Settings,
    handles: &Handles,
    context: &Arc<SourceContext>,
    events: &Events,
    listeners: &Listeners,
    clocks: Vec<Phc>,
) -> Result<Vec<Task>> {
    let builder = SourceBuilder {
        context,
        settings,
        events,
        listeners,
        clocks,
    };
    let Opened {
        mut tasks,
        mailboxes,
    } = builder.open_sources()?;
    if settings.control.ntpq || !mailboxes.is_empty() {
        let dispatcher = Dispatcher {
            responder: handles.responder.clone(),
            reporter: handles.reporter(),
            drivers: handles.drivers.clone(),
            mailboxes,
            outbox: listeners.outbox()?,
        };
        tasks.push(dispatcher.into_task(&handles.watchdog));
    }
    if !settings.broadcast.to.is_empty() {
        let outbox = listeners.outbox()?;
        tasks.push(broadcast::sending_task(
            context.clone(),
            &settings.broadcast,
            outbox,
        )?);
    }
    Ok(tasks)
}

fn start_recording(recorder: Recorder) -> Result<Recording> {
    let (entries, receiver) = bounded(TRACE_QUEUE_LEN);
    let thread = threads::spawn("recorder", &[], move || {
        recorder.run(&receiver);
        Ok(())
    })?;
    Ok(Recording { entries, thread })
}
