//! `tockd demo`: the real server with a simulated receiver, on loopback and without root.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::flags::ServeFlags;
use super::query;
use crate::association::Credentials;
use crate::config::Settings;
use crate::daemon::Daemon;
use crate::host::tcp;
use crate::shared::served_clock::ServedClock;
use crate::simulator::{Player, Receiver};
use crate::sources::Task;
use crate::sys::opener::Opener;

/// The demo's NTP port. Port 123 would need root.
const NTP_PORT: u16 = 1123;
const METRICS_PORT: u16 = 9123;
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The wait between lock and the first query. The bound narrows once the frequency is measured.
const SETTLING_TIME: Duration = Duration::from_secs(2);
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Demo {
    /// Where to serve [default: 127.0.0.1:1123, or a free port]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<String>,
    /// Where the dashboard is served [default: 127.0.0.1:9123, or a free port]
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<String>,
}

impl Demo {
    pub fn run(self) -> Result<()> {
        let folder = tempfile::Builder::new().prefix("tockd-demo-").tempdir()?;
        let pulses = folder.path().join("pps.sock");
        let mut player = Player::new(Receiver::demo(), Some(pulses.clone()))?;
        let flags = self.serve_flags(player.tty(), &pulses, folder.path());
        let settings = flags.settings(&Opener::default(), None)?;
        let daemon = Daemon::open(
            settings,
            None,
            Box::new(move |opener| flags.settings(opener, None)),
        )?;
        player.connect();
        writeln!(
            std::io::stdout(),
            "tockd demo: the time here is simulated from this host's clock. Waiting for lock..."
        )?;
        let clock = daemon.clock();
        let server = daemon.listening[0];
        let metrics = daemon.metrics;
        daemon.run(vec![
            Task::new("receiver".into(), move || player.play()),
            Task::new("guide".into(), move || print_guide(&clock, server, metrics)),
        ])
    }

    /// The flags with which `tockd serve` would read the simulated receiver.
    fn serve_flags(self, tty: &Path, pulses: &Path, state_dir: &Path) -> ServeFlags {
        let source = format!(
            "gps:{},pps=sock:{},name=a simulated receiver,refid=SIM",
            tty.display(),
            pulses.display()
        );
        let listen = self
            .listen
            .unwrap_or_else(|| loopback_address(NTP_PORT, UdpSocket::bind));
        let metrics = self
            .metrics
            .unwrap_or_else(|| loopback_address(METRICS_PORT, tcp::listen));
        ServeFlags {
            source: vec![source],
            listen: vec![listen],
            metrics: Some(metrics),
            state_dir: Some(state_dir.display().to_string()),
            // Simulated time has no use for the real leap seconds, nor for warnings about them.
            set: vec!["clock.leap_file=".into()],
            ..ServeFlags::default()
        }
    }
}

/// The loopback address with `usual_port` if `bind` finds that free, and otherwise with port 0,
/// for the kernel to choose one.
fn loopback_address<Socket>(
    usual_port: u16,
    bind: impl FnOnce(SocketAddr) -> std::io::Result<Socket>,
) -> String {
    let mut address = SocketAddr::from((Ipv4Addr::LOCALHOST, usual_port));
    if bind(address).is_err() {
        address.set_port(0);
    }
    address.to_string()
}

/// Waits for lock, then prints a first answer and some commands to try.
fn print_guide(clock: &ServedClock, server: SocketAddr, metrics: SocketAddr) -> Result<()> {
    while !clock.reading().is_synchronised() {
        sleep(LOCK_POLL_INTERVAL);
    }
    sleep(SETTLING_TIME);
    let answer = query::ask(server, None, &mut Credentials::None, false, QUERY_TIMEOUT)?;
    let address_flag = if metrics == Settings::default().metrics {
        String::new()
    } else {
        format!(" --metrics {metrics}")
    };
    // After `make demo` the programs are not on the path, so the commands name their folder.
    let started_as = std::env::args().next().unwrap_or_default();
    let folder = started_as.trim_end_matches(|c| c != '/');
    let _ = writeln!(
        std::io::stdout(),
        "\nLocked. The first answer:\n\n{answer}\n\
         Try these in another terminal, and press Ctrl-C here to stop:\n\n  \
         {folder}tockd query {server}\n  {folder}tockd status --watch{address_flag}\n  \
         {folder}tockd-load {server} --rate 20000\n\n\
         The dashboard is at http://{metrics}/"
    );
    Ok(())
}
