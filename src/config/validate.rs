//! Checks the ranges of settings, and the settings that only make sense together.

use anyhow::{Result, ensure};

use super::source::{Authentication, EXAMPLES, Kind, Source};
use super::{Hardware, Settings};

pub const MAX_SOURCES: usize = 64;

impl Settings {
    /// Checks that some source could ever set the clock.
    pub fn require_usable_source(&self) -> Result<()> {
        ensure!(
            !self.source.is_empty(),
            "no source of time is given; add one, such as {EXAMPLES}"
        );
        ensure!(
            self.source.iter().any(Source::gives_time) || self.orphan.stratum.is_some(),
            "every source is only watched, so none could set the clock; remove a `watch`"
        );
        Ok(())
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(
            self.version == 1,
            "version {} is for a newer tockd; upgrade, or set version = 1",
            self.version
        );
        self.check_ranges()?;
        self.check_combinations()?;
        self.check_timestamps()?;
        self.check_for_repeats()
    }

    fn check_ranges(&self) -> Result<()> {
        let Self {
            clock,
            limit,
            nts,
            broadcast,
            ..
        } = self;
        for (key, value, low, high) in [
            ("drain", self.drain.0, 0.0, 60.0),
            ("clock.holdover", clock.holdover.0, 0.0, 3e7),
            ("clock.step", clock.step.0, 1e-3, 1e3),
            ("clock.max_distance", clock.max_distance.0, 1e-3, 1e3),
            (
                "interleaved.clients",
                self.interleaved.clients as f64,
                64.0,
                16_777_216.0,
            ),
            ("clock.tolerance_ppm", clock.tolerance_ppm, 0.001, 500.0),
            ("clock.min_poll", clock.min_poll.into(), 0.0, 17.0),
            (
                "clock.max_poll",
                clock.max_poll.into(),
                clock.min_poll.into(),
                17.0,
            ),
            (
                "orphan.stratum",
                self.orphan.stratum.unwrap_or(2).into(),
                2.0,
                14.0,
            ),
            ("limit.rate", limit.rate, 0.01, 10_000.0),
            ("limit.burst", limit.burst.into(), 1.0, 10_000.0),
            ("limit.leak", limit.leak, 0.0, 1.0),
            (
                "nts.max_connections",
                nts.max_connections as f64,
                1.0,
                65_536.0,
            ),
            ("nts.deadline", nts.deadline.0, 0.1, 60.0),
            ("broadcast.interval", broadcast.interval.0, 1.0, 1024.0),
            ("timestamps.max_lag", self.timestamps.max_lag.0, 1e-6, 0.1),
            ("workers.max_age", self.workers.max_age.0, 1e-4, 10.0),
        ] {
            ensure!(
                (low..=high).contains(&value),
                "{key} is {value}; it must be from {low} to {high}"
            );
        }
        Ok(())
    }

    fn check_combinations(&self) -> Result<()> {
        let Self {
            clock,
            nts,
            keys,
            broadcast,
            ..
        } = self;
        ensure!(
            self.numbered_sources().len() <= MAX_SOURCES,
            "there are over {MAX_SOURCES} sources; remove some"
        );
        ensure!(
            nts.cert.is_some() == nts.key.is_some(),
            "nts.cert and nts.key go together; set both"
        );
        ensure!(
            nts.cert.is_some() || nts.pool_tokens.is_none(),
            "nts.pool_tokens is for the key exchange; set nts.cert and nts.key too"
        );
        ensure!(
            nts.ntp_port != Some(0),
            "nts.ntp_port is 0; it must be from 1 to 65535"
        );
        if let Some(server) = &nts.server {
            let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
            let is_valid = server.parse::<std::net::IpAddr>().is_ok()
                || ((1..=253).contains(&server.len()) && server.chars().all(is_name));
            ensure!(
                is_valid,
                "nts.server must be an address or an ASCII host name; a port goes in nts.ntp_port"
            );
        }
        let uses_key = self
            .source
            .iter()
            .any(|source| matches!(source.authentication, Authentication::Key(_)));
        let names_key = uses_key || broadcast.key.is_some() || !keys.peers.is_empty();
        ensure!(
            keys.file.is_some() || !names_key,
            "a key is named but there is no key file; set keys.file"
        );
        let kinds = || self.source.iter().map(|source| &source.kind);
        ensure!(
            !kinds().any(Kind::is_bare_pulse)
                || kinds().any(|kind| !kind.is_bare_pulse() && !kind.is_undisciplined()),
            "a pps: source does not say which second it is; add a source that does, such as \
             ntp:ntp.example.net"
        );
        let reads_host = self
            .source
            .iter()
            .any(|source| source.kind.host_clock().is_some());
        ensure!(
            !(clock.steer_host && reads_host),
            "clock.steer_host would steer the clock that `system` or `local` reads; remove one \
             of them"
        );
        Ok(())
    }

    fn check_timestamps(&self) -> Result<()> {
        let nics = self.timestamping_interfaces().len();
        ensure!(
            self.timestamps.hardware != Hardware::Required || nics > 0,
            "timestamps.hardware is required but no card is named; add --interface or set \
             timestamps.interface"
        );
        ensure!(
            self.timestamps.phc.is_none() || nics == 1,
            "timestamps.phc is one card's clock; name exactly one interface, or remove it"
        );
        let timestamps = &self.timestamps;
        for latency in [&timestamps.receive_latency, &timestamps.transmit_latency] {
            for name in latency.named_interfaces() {
                ensure!(
                    self.interface.contains(name) || timestamps.interface.contains(name),
                    "a latency is given for {name}, which is in neither interface nor \
                     timestamps.interface; add it there, or remove the latency"
                );
            }
        }
        Ok(())
    }

    fn check_for_repeats(&self) -> Result<()> {
        for (index, name) in self.interface.iter().enumerate() {
            ensure!(
                !self.interface[..index].contains(name),
                "interface {name} is named twice; remove one"
            );
        }
        for (index, source) in self.source.iter().enumerate() {
            let is_repeat = self.source[..index]
                .iter()
                .any(|earlier| earlier.kind == source.kind);
            ensure!(
                !is_repeat,
                "source {} is named twice and would vote twice; remove one",
                source.name()
            );
        }
        Ok(())
    }
}
