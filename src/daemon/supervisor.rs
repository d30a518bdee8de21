//! The main thread once serving has begun: signals, reloads, changes, saved state and the watchdog.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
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
use crate::live::{Certificate, Live};
use crate::protocol::nts::cookie::Secret;
use crate::sources::Events;
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::time::calendar::date_of;
use crate::time::leap_file::LeapTable;
use crate::timekeeper::{Event, Notice};
use crate::workers::XdpManager;

const ROUND_MILLIS: u16 = 250;
const STUCK_ROUNDS: u32 = 40;
const FILE_ROUNDS: u64 = 20;
const FIRST_SAVE_ROUNDS: u64 = 4 * 60;
const SAVE_ROUNDS: u64 = 4 * 3600;

pub type Reread = Box<dyn Fn(&Opener) -> Result<Settings>>;

pub struct Signals(SignalFd);

impl Signals {
    /// Blocks them for this thread and every later one, so that only the supervisor sees them.
    pub fn catch() -> Result<Self> {
        let set = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        set.thread_block()?;
        Ok(Self(SignalFd::with_flags(
            &set,
            SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC,
        )?))
    }
}

pub struct Supervisor {
    pub live: Arc<Live>,
    pub settings: Settings,
    pub reread: Reread,
    pub signals: Signals,
    pub changes: Changes,
    pub xdp_manager: XdpManager,
    pub timestamping: Timestamping,
    pub state: Option<StateDir>,
    pub own_secret: Option<Secret>,
    pub events: Events,
    pub notices: Receiver<Notice>,
    pub frequency: Arc<AtomicCell<Option<f64>>>,
    pub recording: Option<(Sender<Entry>, JoinHandle<()>)>,
}

fn notify(state: NotifyState<'_>) {
    // There is nobody to tell if the service manager is not listening.
    let _ = sd_notify::notify(&[state]);
}

impl Supervisor {
    pub fn run(mut self) -> Result<()> {
        notify(NotifyState::Ready);
        let (mut rounds, mut last_round, mut stop_at) = (0, Instant::now(), None);
        let mut warnings: [WarnOnce; 4] = Default::default();
        while stop_at.is_none_or(|at| Instant::now() < at) {
            let _ = poll(
                &mut [self.signals.0.as_fd(), self.changes.as_fd()]
                    .map(|fd| PollFd::new(fd, PollFlags::POLLIN)),
                ROUND_MILLIS,
            );
            match self
                .signals
                .0
                .read_signal()?
                .map(|signal| signal.ssi_signo as i32)
            {
                Some(libc::SIGHUP) => self.reload(),
                // A second signal cuts the drain short.
                Some(_) if stop_at.is_some() => break,
                Some(_) => stop_at = Some(Instant::now() + self.begin_stopping()),
                None => {}
            }
            if self.changes.take() {
                warnings[0].note(
                    "cannot follow address changes",
                    self.xdp_manager.follow_host(),
                );
                self.timestamping.review(&self.settings);
            }
            self.log_notices();
            if last_round.elapsed().as_millis() >= ROUND_MILLIS.into() {
                (rounds, last_round) = (rounds + 1, Instant::now());
                self.make_round(rounds, &mut warnings)?;
            }
        }
        self.save_frequency(&mut warnings[3]);
        if let Some((entries, thread)) = self.recording.take()
            && entries.send_timeout(None, Duration::from_secs(1)).is_ok()
        {
            let _ = thread.join();
        }
        log::info!("stopped");
        Ok(())
    }

    fn begin_stopping(&self) -> Duration {
        self.live.is_stopping.store(true, Relaxed);
        notify(NotifyState::Stopping);
        // The thread that steers the host's clock needs a turn in which to let go of it.
        let least = if self.settings.clock.steer_host {
            0.6
        } else {
            0.0
        };
        Duration::from_secs_f64(self.settings.drain.0.max(least))
    }

    fn log_notices(&self) {
        for notice in self.notices.try_iter() {
            let (level, text) = notice.level_and_text();
            log::log!(level, "{text}");
            notify(NotifyState::Status(&self.live.report.load().clock.summary));
        }
    }

    fn make_round(
        &mut self,
        round: u64,
        [_, certificate, leaps, saving]: &mut [WarnOnce; 4],
    ) -> Result<()> {
        self.live.watchdog.make_round();
        if let Some(name) = self.live.watchdog.silent_for(STUCK_ROUNDS) {
            bail!(
                "the {name} thread has been stuck for 10 s; ending, so that the server can be started afresh"
            );
        }
        notify(NotifyState::Watchdog);
        self.xdp_manager.make_round();
        if round.is_multiple_of(FILE_ROUNDS) {
            self.timestamping.review(&self.settings);
            self.use_certificate(
                certificate
                    .note(
                        "keeping the old certificate",
                        load_certificate(&self.live.opener, &self.settings.nts),
                    )
                    .flatten(),
            );
            self.use_leap_table(
                leaps
                    .note(
                        "keeping the old leap table",
                        load_leap_table(&self.live.opener, &self.settings),
                    )
                    .flatten(),
            );
        }
        if round % SAVE_ROUNDS == FIRST_SAVE_ROUNDS {
            self.save_frequency(saving);
        }
        Ok(())
    }

    fn save_frequency(&self, warning: &mut WarnOnce) {
        if let Some((state, frequency)) = self.state.as_ref().zip(self.frequency.load()) {
            warning.note(
                "the next start will be cold",
                state.save_frequency(frequency),
            );
        }
    }

    fn use_certificate(&self, certificate: Option<Certificate>) {
        let current = self.live.certificate.load();
        if let Some(certificate) =
            certificate.filter(|new| current.as_ref().is_some_and(|old| old.chain != new.chain))
        {
            log::info!(
                "using a new NTS certificate, which ends on {}",
                date_of(certificate.expires)
            );
            self.live.certificate.store(Some(Arc::new(certificate)));
        }
    }

    fn use_leap_table(&self, table: Option<LeapTable>) {
        if let Some(table) = table.filter(|new| self.live.leap_table.load().as_deref() != Some(new))
            && self
                .events
                .try_send((clock::raw(), Event::Leaps(table.clone())))
                .is_ok()
        {
            log::info!(
                "using a new leap file, which expires on {}",
                date_of(table.expires)
            );
            self.live.leap_table.store(Some(Arc::new(table)));
        }
    }

    fn reload(&mut self) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            let _ = sd_notify::notify(&[NotifyState::Reloading, now]);
        }
        match self.try_reload() {
            Ok(()) => log::info!("reloaded the settings"),
            Err(error) => log::warn!("keeping the old settings: {error:#}"),
        }
        notify(NotifyState::Ready);
    }

    fn try_reload(&mut self) -> Result<()> {
        let wanted = (self.reread)(&self.live.opener)?;
        // An emptied file would otherwise lift every access rule.
        ensure!(
            !wanted.source.is_empty(),
            "the file names no source; check that it is whole"
        );
        let settings = self.settings.with_reloadable_parts_of(&wanted);
        let reloadable = Reloadable::load(&self.live.opener, &settings, self.own_secret)?;
        let waiting = settings.differences(&wanted);
        if !waiting.is_empty() {
            log::warn!("these changes need a restart: {}", waiting.join(", "));
        }
        self.settings = settings;
        self.live.policy.store(Arc::new(reloadable.policy));
        self.use_certificate(reloadable.certificate);
        self.use_leap_table(reloadable.leap_table);
        self.timestamping.review(&self.settings);
        WarnOnce::default().note(
            "the workers answer in place of the kernel",
            self.xdp_manager.install_rules(),
        );
        Ok(())
    }
}
