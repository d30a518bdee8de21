//! The settings of a simulated receiver. Their doc comments are the help text of `tockd-sim`.

use anyhow::{Context, Result, ensure};
use clap::{Args, FromArgMatches};

use crate::config::values::{seconds, signed_seconds};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    Nmea,
    Ubx,
    /// UBX and NMEA, with noise between them
    Mixed,
    Spectracom0,
    Spectracom1,
    Spectracom2,
    /// The raw amplitude code, as edges
    Wwvb,
    /// gpsd's shared memory
    Shm,
    /// gpsd's socket
    Sock,
}

#[derive(Clone, Debug, Args)]
pub struct Receiver {
    /// What the receiver speaks
    #[arg(long, default_value = "nmea")]
    pub format: Format,
    /// How far its time is ahead of the host's clock
    #[arg(long, value_name = "SECONDS", default_value = "0")]
    #[arg(value_parser = signed_seconds, allow_hyphen_values = true)]
    pub offset: f64,
    /// The standard deviation of each edge's stamp
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    pub jitter: f64,
    /// Lose the fix and the pulse for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_outage)]
    pub outage: Vec<(f64, f64)>,
    /// How many GPS satellites are in view; with 0 the receiver tells nothing of its health
    #[arg(long, default_value = "10", value_parser = clap::value_parser!(u32).range(0..=32))]
    pub satellites: u32,
    /// Report an open antenna for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_outage)]
    pub antenna_open: Vec<(f64, f64)>,
    /// Report a shorted antenna for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_outage)]
    pub antenna_short: Vec<(f64, f64)>,
    /// Report jamming in UBX for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_outage)]
    pub jamming: Vec<(f64, f64)>,
    /// Report spoofing in UBX for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = parse_outage)]
    pub spoofing: Vec<(f64, f64)>,
    /// How long after its instant a GPS sentence comes
    #[arg(long, value_name = "SECONDS", default_value = "0.15", value_parser = seconds)]
    pub latency: f64,
    /// GPS epochs a second
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(u32).range(1..=10))]
    pub hz: u32,
    /// The NMEA talker
    #[arg(long, default_value = "GP")]
    pub talker: String,
    /// Send noise unless the reader sets this baud rate [default: any rate works]
    #[arg(long)]
    pub baud: Option<u32>,
    /// Give the pulse's trailing edge too, this long after the leading one
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub width: Option<f64>,
    /// The share of WWVB symbols that are wrong
    #[arg(long, value_name = "SHARE", default_value = "0")]
    pub bit_errors: f64,
    /// Insert (1) or delete (-1) a second at the end of the month
    #[arg(long, value_name = "SIGN", allow_hyphen_values = true)]
    #[arg(value_parser = clap::value_parser!(i64).range(-1..=1))]
    pub leap: Option<i64>,
    /// The SHM unit; the server takes unit 0 for serial time
    #[arg(long, default_value = "3")]
    pub unit: u8,
    /// Keep time by the raw oscillator, so that slewing the host's clock does not move it
    #[arg(long)]
    pub free_running: bool,
    /// Stop after this long [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<f64>,
    /// The seed of the jitter, noise and errors
    #[arg(long, default_value = "1")]
    pub seed: u64,
}

/// Parses an outage as its start and its length, in seconds.
fn parse_outage(text: &str) -> Result<(f64, f64)> {
    let (start, length) = text
        .split_once(':')
        .context("write START:LENGTH, such as 30:20")?;
    Ok((seconds(start)?, seconds(length)?))
}

impl Default for Receiver {
    #[expect(clippy::expect_used, reason = "every flag has a default")]
    fn default() -> Self {
        let no_flags = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        Self::from_arg_matches(&no_flags).expect("valid defaults")
    }
}

impl Receiver {
    /// A receiver that sends only its time, in NMEA, and a pulse with a microsecond of jitter.
    #[cfg(test)]
    pub fn plain() -> Self {
        Self {
            format: Format::Nmea,
            satellites: 0,
            ..Self::demo()
        }
    }

    /// The receiver of `tockd demo`: NMEA and UBX, with a pulse that has a microsecond of jitter.
    pub fn demo() -> Self {
        Self {
            format: Format::Mixed,
            jitter: 1e-6,
            ..Self::default()
        }
    }

    /// Checks the settings. `has_socket` says whether edges and samples have somewhere to go.
    pub(super) fn validate(&self, has_socket: bool) -> Result<()> {
        ensure!(
            has_socket || !matches!(self.format, Format::Wwvb | Format::Sock),
            "this format goes to a socket; add --pps PATH"
        );
        ensure!(
            self.talker.len() == 2 && self.talker.bytes().all(|byte| byte.is_ascii_uppercase()),
            "--talker must be two capitals, such as GN"
        );
        ensure!(
            (0.0..=1.0).contains(&self.bit_errors),
            "--bit-errors must be from 0 to 1"
        );
        ensure!(
            self.jitter <= 0.05
                && self.latency <= 2.0
                && self.width.is_none_or(|width| width < 1.0),
            "--jitter, --latency and --width must be at most 0.05, 2 and 1 s"
        );
        Ok(())
    }

    /// The `--source` that reads this receiver, given the paths of its pty and its socket.
    pub fn source(&self, tty: &str, socket: Option<&str>) -> String {
        let pulse = socket.map_or(String::new(), |path| format!(",pps=sock:{path}"));
        let source = match self.format {
            Format::Nmea | Format::Ubx | Format::Mixed => format!("gps:{tty}{pulse}"),
            Format::Spectracom0 | Format::Spectracom1 | Format::Spectracom2 => {
                format!("spectracom:{tty}{pulse}")
            }
            Format::Wwvb => format!("wwvb:sock:{}", socket.unwrap_or_default()),
            Format::Shm => format!("shm:{}", self.unit),
            Format::Sock => format!("sock:{}", socket.unwrap_or_default()),
        };
        source + ",refid=SIM"
    }
}
