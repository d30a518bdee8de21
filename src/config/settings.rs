//! Every key of the configuration file, with its default. `docs/configuration.md` explains them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::latency::NicLatency;
use super::source::Source;
use super::values::{Day, Endpoint, NextHop, Prefix, Seconds, list, local_address};
use crate::protocol::auth::KeyFormat;

pub const DEFAULT_FILE: &str = "/etc/tockd/tockd.toml";
pub const DEFAULT_LEAP_FILE: &str = "/usr/share/zoneinfo/leap-seconds.list";
/// 2025-12-20, a year before the release. Traces record it, so moving it changes no replay.
const EARLIEST: Day = Day(1_766_188_800);

/// Declares a struct for each section, with each key's type and default on one line.
macro_rules! sections {
    ($($name:ident { $($(#[$attribute:meta])* $key:ident: $kind:ty = $default:expr,)* })*) => {$(
        #[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$attribute])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    )*};
}

sections! {
    Settings {
        version: u32 = 1,
        #[serde(deserialize_with = "list")]
        source: Vec<Source> = Vec::new(),
        #[serde(deserialize_with = "list")]
        interface: Vec<String> = Vec::new(),
        #[serde(deserialize_with = "list")]
        listen: Vec<Endpoint> = Vec::new(),
        #[serde(deserialize_with = "local_address")]
        metrics: SocketAddr = (Ipv4Addr::LOCALHOST, 9123).into(),
        state_dir: PathBuf = "/var/lib/tockd".into(),
        record: Option<PathBuf> = None,
        user: Option<String> = None,
        drain: Seconds = Seconds(0.0),
        clock: Clock = Clock::default(),
        orphan: Orphan = Orphan::default(),
        access: Access = Access::default(),
        limit: Limit = Limit::default(),
        nts: Nts = Nts::default(),
        keys: KeyFile = KeyFile::default(),
        broadcast: Broadcast = Broadcast::default(),
        ptp: Ptp = Ptp::default(),
        interleaved: Interleaved = Interleaved::default(),
        clients: Clients = Clients::default(),
        control: Control = Control::default(),
        timestamps: Timestamps = Timestamps::default(),
        workers: Workers = Workers::default(),
        xdp: Xdp = Xdp::default(),
    }
    Clock {
        discipline: DisciplineKind = DisciplineKind::Kalman,
        leap_file: Option<PathBuf> = None,
        earliest: Day = EARLIEST,
        holdover: Seconds = Seconds(7200.0),
        step: Seconds = Seconds(0.128),
        stepout: Seconds = Seconds(300.0),
        panic: Seconds = Seconds(1000.0),
        max_distance: Seconds = Seconds(3.0),
        tolerance_ppm: f64 = 15.0,
        min_poll: i8 = 4,
        max_poll: i8 = 10,
        smear: bool = false,
        steer_host: bool = false,
        trust_authenticated: bool = true,
    }
    Orphan {
        stratum: Option<u8> = None,
        wait: Seconds = Seconds(300.0),
    }
    Access {
        #[serde(deserialize_with = "list")]
        allow: Vec<Prefix> = Vec::new(),
        #[serde(deserialize_with = "list")]
        deny: Vec<Prefix> = Vec::new(),
    }
    Limit {
        enabled: bool = true,
        rate: f64 = 16.0,
        burst: u32 = 64,
        leak: f64 = 0.125,
        kiss: bool = false,
        #[serde(deserialize_with = "list")]
        exempt: Vec<Prefix> = Vec::new(),
    }
    Nts {
        cert: Option<PathBuf> = None,
        key: Option<PathBuf> = None,
        secret: Option<PathBuf> = None,
        port: u16 = crate::protocol::nts::KEY_EXCHANGE_PORT,
        max_connections: usize = 512,
        deadline: Seconds = Seconds(3.0),
        trust: Option<PathBuf> = None,
        #[serde(deserialize_with = "list")]
        extra_trust: Vec<PathBuf> = Vec::new(),
        server: Option<String> = None,
        ntp_port: Option<u16> = None,
        pool_tokens: Option<PathBuf> = None,
    }
    KeyFile {
        file: Option<PathBuf> = None,
        format: Option<KeyFormat> = None,
        #[serde(deserialize_with = "list")]
        trusted: Vec<u32> = Vec::new(),
        #[serde(deserialize_with = "list")]
        peers: Vec<u32> = Vec::new(),
    }
    Broadcast {
        #[serde(deserialize_with = "list")]
        to: Vec<Endpoint> = Vec::new(),
        interface: Option<String> = None,
        key: Option<u32> = None,
        interval: Seconds = Seconds(64.0),
    }
    Ptp {
        enabled: bool = false,
    }
    Interleaved {
        clients: usize = 65_536,
    }
    Clients {
        list: ClientList = ClientList::Local,
    }
    Control {
        ntpq: bool = false,
    }
    Timestamps {
        hardware: Hardware = Hardware::Auto,
        #[serde(deserialize_with = "list")]
        interface: Vec<String> = Vec::new(),
        phc: Option<PathBuf> = None,
        max_lag: Seconds = Seconds(0.002),
        receive_latency: NicLatency = NicLatency::All(0.0),
        transmit_latency: NicLatency = NicLatency::All(0.0),
    }
    Workers {
        busy_poll: bool = false,
        max_age: Seconds = Seconds(0.5),
    }
    Xdp {
        answer_in_kernel: bool = false,
        generic: bool = false,
        huge_pages: bool = false,
        next_hop: Option<NextHop> = None,
        zero_copy: ZeroCopy = ZeroCopy::Auto,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DisciplineKind {
    Kalman,
    Ntp,
}

/// Who may see the addresses of the heaviest senders. With `Off` they are not even collected.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientList {
    Local,
    Everyone,
    Off,
}

/// Whether NICs are asked for hardware timestamps, and whether a request needs one.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Hardware {
    Auto,
    Required,
    Off,
}

/// Whether the driver receives straight into the AF_XDP sockets' frames.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ZeroCopy {
    /// Wherever the driver offers it and it is not known to be unsafe
    Auto,
    /// Even where it is known to be unsafe; without it, stop with an error
    On,
    /// Never
    Off,
}

/// How many unconfigured peers can be followed at once.
const PASSIVE_PEERS: usize = 4;

impl Settings {
    /// The sources as the timekeeper numbers them: one for each member of a pool, and places
    /// for unconfigured peers.
    pub fn numbered_sources(&self) -> Vec<Source> {
        let configured = self.source.iter().flat_map(Source::members);
        let passive = if self.keys.peers.is_empty() {
            0
        } else {
            PASSIVE_PEERS
        };
        configured
            .chain(std::iter::repeat_n(Source::passive(), passive))
            .collect()
    }

    /// The interfaces whose NICs are asked for hardware timestamps.
    pub fn timestamping_interfaces(&self) -> Vec<String> {
        if self.timestamps.hardware == Hardware::Off {
            return Vec::new();
        }
        let mut names = [&self.interface[..], &self.timestamps.interface].concat();
        names.sort();
        names.dedup();
        names
    }
}
