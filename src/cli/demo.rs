//! `tockd demo`

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::flags::ServeFlags;
use super::query;
use crate::association::exchange::Credentials;
use crate::daemon::Daemon;
use crate::host::tcp;
use crate::live::Live;
use crate::simulator::{Player, Receiver};
use crate::sources::Task;
use crate::sys::opener::Opener;

const NTP_PORT: u16 = 1123;
const METRICS_PORT: u16 = 9123;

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
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let usual_or_free =
            |port, is_free: bool| loopback(if is_free { port } else { 0 }).to_string();
        let flags = ServeFlags {
            source: vec![format!(
                "gps:{},pps=sock:{},name=a simulated receiver,refid=SIM",
                player.tty().display(),
                pulses.display()
            )],
            listen: vec![self.listen.unwrap_or_else(|| {
                usual_or_free(NTP_PORT, UdpSocket::bind(loopback(NTP_PORT)).is_ok())
            })],
            metrics: Some(self.metrics.unwrap_or_else(|| {
                usual_or_free(METRICS_PORT, tcp::listen(loopback(METRICS_PORT)).is_ok())
            })),
            state_dir: Some(folder.path().display().to_string()),
            // Simulated time has no use for the real leap seconds, nor for warnings about them.
            set: vec!["clock.leap_file=".into()],
            ..ServeFlags::default()
        };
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
        let (live, server, metrics) = (daemon.live.clone(), daemon.listening[0], daemon.metrics);
        daemon.run(vec![
            Task::new("receiver".into(), move || player.play()),
            Task::new("guide".into(), move || guide(&live, server, metrics)),
        ])
    }
}

fn guide(live: &Live, server: SocketAddr, metrics: SocketAddr) -> Result<()> {
    while !live.reading().is_synchronised() {
        sleep(Duration::from_millis(100));
    }
    // The bound narrows once the frequency has been measured.
    sleep(Duration::from_secs(2));
    let answer = query::ask(
        server,
        &mut Credentials::None,
        false,
        Duration::from_secs(2),
    )?;
    let address_flag = if metrics == crate::config::Settings::default().metrics {
        String::new()
    } else {
        format!(" --metrics {metrics}")
    };
    // After `make demo` the programs are not on the path.
    let started_as = std::env::args().next().unwrap_or_default();
    let folder = &started_as[..started_as.rfind('/').map_or(0, |slash| slash + 1)];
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
