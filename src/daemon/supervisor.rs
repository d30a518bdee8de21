//! The main thread once serving has begun: signals, reloads, changes, saved state and the watchdog.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{Receiver, Sender};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::certificate::load_certificate;
use super::recorder::Entry;
use super::reloadable::{Reloadable, load_leap_table};
use super::timestamping::Timestamping;
use crate::config::Settings;
use crate::host::addresses::Changes;
use crate::host::logging::WarnOnce;
use crate::host::state::StateDir;
use crate::host::threads::Watchdog;
use crate::protocol::nts::cookie::Secret;
use crate::shared::nts::{Certificate, SharedCertificate};
use crate::shared::reports::SharedReport;
use crate::shared::stop_flag::StopFlag;
use crate::shared::{ReloadRefusal, SharedLeapTable, SharedPolicy};
use crate::sources::{Events, RunningSources};
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::time::calendar::date_of;
use crate::time::leap_file::LeapTable;
use crate::timekeeper::{Event, Notice};
use crate::workers::XdpManager;

/// The supervisor makes a round of its checks this often. The other intervals count rounds.
const ROUND_MILLIS: u16 = 250;
const ROUNDS_PER_SECOND: u64 = 1000 / ROUND_MILLIS as u64;
/// A thread that has been silent for this long ends the server.
const STUCK_ROUNDS: u32 = 10 * ROUNDS_PER_SECOND as u32;
/// How often the certificate, the leap file and the NICs' timestamping are looked at again.
const REVIEW_ROUNDS: u64 = 5 * ROUNDS_PER_SECOND;
/// The frequency is saved after a minute, and then each hour, which spares a flash disk.
const FIRST_SAVE_ROUNDS: u64 = 60 * ROUNDS_PER_SECOND;
const SAVE_ROUNDS: u64 = 3600 * ROUNDS_PER_SECOND;
/// The seconds that the thread that steers the host's clock needs in order to let go of it.
const MIN_DRAIN_WHEN_STEERING: f64 = 0.6;
/// How long the recorder's queue may stay full before the server stops without waiting for it.
const RECORDER_TIMEOUT: Duration = Duration::from_secs(1);

/// Reads the settings again, from the same file and flags as at the start.
pub type Reread = Box<dyn Fn(&Opener) -> Result<Settings>>;

pub struct Signals(SignalFd);

impl Signals {
    /// Blocks the signals for this thread and every later one, so that only the supervisor sees
    /// them.
    pub fn catch() -> Result<Self> {
        let set = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        set.thread_block()?;
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        Ok(Self(SignalFd::with_flags(&set, flags)?))
    }

    /// The number of the next pending signal, if there is one.
    fn take(&self) -> Result<Option<i32>> {
        Ok(self.0.read_signal()?.map(|signal| signal.ssi_signo as i32))
    }
}

/// What the supervisor shares with other threads.
pub struct SupervisorContext {
    pub policy: SharedPolicy,
    pub certificate: SharedCertificate,
    pub leap_table: SharedLeapTable,
    pub report: SharedReport,
    pub watchdog: Arc<Watchdog>,
    pub stop_flag: StopFlag,
    pub opener: Arc<Opener>,
    pub reload_refusal: ReloadRefusal,
}

/// The recorder's thread, and its queue.
pub struct Recording {
    pub entries: Sender<Entry>,
    pub thread: JoinHandle<()>,
}

impl Recording {
    fn finish(self) {
        if self
            .entries
            .send_timeout(Entry::Stop, RECORDER_TIMEOUT)
            .is_ok()
        {
            let _ = self.thread.join();
        }
    }
}

/// The jobs that are tried again and again, each of which logs a lasting failure only once.
#[derive(Default)]
pub struct Warnings {
    address_changes: WarnOnce,
    certificate: WarnOnce,
    leap_table: WarnOnce,
    saving: WarnOnce,
}

pub struct Supervisor {
    pub context: SupervisorContext,
    pub settings: Settings,
    pub reread: Reread,
    pub signals: Signals,
    pub changes: Changes,
    pub sources: RunningSources,
    pub xdp_manager: XdpManager,
    pub timestamping: Timestamping,
    pub state: Option<StateDir>,
    /// The secret for NTS cookies, unless the settings name a shared one.
    pub own_secret: Option<Secret>,
    pub events: Events,
    pub notices: Receiver<Notice>,
    /// The timekeeper's frequency correction, once it has settled.
    pub frequency: Arc<AtomicCell<Option<f64>>>,
    pub recording: Option<Recording>,
    pub warnings: Warnings,
}

/// Tells the service manager, as `sd_notify(3)` does.
fn notify(state: NotifyState<'_>) {
    // There is nobody to tell if the service manager is not listening.
    let _ = sd_notify::notify(&[state]);
}

impl Supervisor {
    pub fn run(mut self) -> Result<()> {
        notify(NotifyState::Ready);
        let mut rounds = 0;
        let mut last_round = Instant::now();
        let mut stop_at = None;
        while stop_at.is_none_or(|at| Instant::now() < at) {
            self.wait_for_news();
            match self.signals.take()? {
                Some(libc::SIGHUP) => self.reload(),
                // A second signal cuts the drain short.
                Some(_) if stop_at.is_some() => break,
                Some(_) => stop_at = Some(Instant::now() + self.begin_stopping()),
                None => {}
            }
            if self.changes.take() {
                self.follow_host_network();
            }
            self.log_notices();
            if last_round.elapsed().as_millis() >= ROUND_MILLIS.into() {
                rounds += 1;
                last_round = Instant::now();
                self.make_round(rounds)?;
            }
        }
        self.save_frequency();
        if let Some(recording) = self.recording.take() {
            recording.finish();
        }
        log::info!("stopped");
        Ok(())
    }

    /// Waits for a signal or a change to the host's network, for up to one round.
    fn wait_for_news(&self) {
        let fds = [self.signals.0.as_fd(), self.changes.as_fd()];
        let _ = poll(
            &mut fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)),
            ROUND_MILLIS,
        );
    }

    fn follow_host_network(&mut self) {
        let result = self.xdp_manager.follow_host();
        let warning = &mut self.warnings.address_changes;
        warning.ok_or_warn("cannot follow address changes", result);
        self.timestamping.review(&self.settings);
    }

    /// Announces the stop, and returns how long to go on serving.
    fn begin_stopping(&self) -> Duration {
        self.context.stop_flag.set();
        notify(NotifyState::Stopping);
        let min_drain = if self.settings.clock.steer_host {
            MIN_DRAIN_WHEN_STEERING
        } else {
            0.0
        };
        Duration::from_secs_f64(self.settings.drain.0.max(min_drain))
    }

    fn log_notices(&self) {
        for notice in self.notices.try_iter() {
            let (level, text) = notice.level_and_text();
            log::log!(level, "{text}");
            notify(NotifyState::Status(
                &self.context.report.load().clock.summary,
            ));
        }
    }

    fn make_round(&mut self, round: u64) -> Result<()> {
        self.context.watchdog.check();
        if let Some(name) = self.context.watchdog.stuck_thread(STUCK_ROUNDS) {
            bail!(
                "the {name} thread has been stuck for 10 s; ending, so that the server can be \
                 started afresh"
            );
        }
        ensure!(
            !self.context.opener.has_helper_ended(),
            "tockd-opener has ended, so no device or key could be opened again; ending, so that \
             the server can be started afresh"
        );
        notify(NotifyState::Watchdog);
        self.xdp_manager.make_round();
        if round.is_multiple_of(REVIEW_ROUNDS) {
            self.timestamping.review(&self.settings);
            self.reread_certificate();
            self.reread_leap_table();
        }
        if round % SAVE_ROUNDS == FIRST_SAVE_ROUNDS {
            self.save_frequency();
        }
        Ok(())
    }

    fn reread_certificate(&mut self) {
        let result = load_certificate(&self.context.opener, &self.settings.nts);
        let warning = &mut self.warnings.certificate;
        if let Some(certificate) = warning.ok_or_warn("keeping the old certificate", result) {
            self.use_certificate(certificate);
        }
    }

    fn reread_leap_table(&mut self) {
        let result = load_leap_table(&self.context.opener, &self.settings);
        let warning = &mut self.warnings.leap_table;
        // The system's file may be missing for a moment while its package is upgraded.
        if let Some(table @ Some(_)) = warning.ok_or_warn("keeping the old leap table", result) {
            self.use_leap_table(table);
        }
    }

    fn save_frequency(&mut self) {
        if let Some(state) = &self.state
            && let Some(frequency) = self.frequency.load()
        {
            let result = state.save_frequency(frequency);
            let warning = &mut self.warnings.saving;
            warning.ok_or_warn("the next start will be cold", result);
        }
    }

    /// Replaces the certificate if it has changed. NTS is never switched on or off by this.
    fn use_certificate(&self, certificate: Option<Certificate>) {
        if let Some(new) = certificate
            && let Some(old) = self.context.certificate.load_full()
            && old.chain != new.chain
        {
            log::info!(
                "using a new NTS certificate, which ends on {}",
                date_of(new.expires)
            );
            self.context.certificate.store(Some(Arc::new(new)));
        }
    }

    /// Replaces the leap table if it has changed. If the timekeeper's queue is full, the old table
    /// stays until the next review.
    fn use_leap_table(&self, table: Option<LeapTable>) {
        if self.context.leap_table.load().as_deref() == table.as_ref() {
            return;
        }
        let event = table.clone().map_or(Event::NoLeaps, Event::Leaps);
        if self.events.try_send((clock::raw(), event)).is_err() {
            return;
        }
        match &table {
            Some(table) => log::info!(
                "using a new leap file, which expires on {}",
                date_of(table.expires)
            ),
            None => log::info!("no longer using a leap file"),
        }
        self.context.leap_table.store(table.map(Arc::new));
    }

    fn reload(&mut self) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
        }
        let refusal = self.try_reload().err();
        let refusal = refusal.map(|error| format!("keeping the old settings: {error:#}"));
        match &refusal {
            None => log::info!("reloaded the settings"),
            Some(text) => log::warn!("{text}"),
        }
        self.context.reload_refusal.store(refusal.map(Arc::new));
        notify(NotifyState::Ready);
    }

    fn try_reload(&mut self) -> Result<()> {
        let wanted = (self.reread)(&self.context.opener)?;
        // An emptied file would otherwise lift every access rule.
        ensure!(
            !wanted.source.is_empty(),
            "the file names no source; check that it is whole"
        );
        let settings = self.settings.with_reloadable_parts_of(&wanted);
        settings
            .validate()
            .and_then(|()| settings.require_usable_source())
            .context("the changes do not suit the settings that only a restart changes")?;
        let reloadable = Reloadable::load(&self.context.opener, &settings, self.own_secret)?;
        let source_changes = self.sources.prepare(&settings)?;
        let needing_restart = settings.differences(&wanted);
        if !needing_restart.is_empty() {
            log::warn!(
                "these changes need a restart: {}",
                needing_restart.join(", ")
            );
        }
        self.settings = settings;
        self.context.policy.store(Arc::new(reloadable.policy));
        self.use_certificate(reloadable.certificate);
        if reloadable.leap_table.is_some() || self.settings.clock.leap_file.is_some() {
            self.use_leap_table(reloadable.leap_table);
        }
        self.timestamping.review(&self.settings);
        WarnOnce::default().ok_or_warn(
            "the workers answer in place of the kernel",
            self.xdp_manager.install_rules(),
        );
        self.sources.apply(source_changes)
    }
}
