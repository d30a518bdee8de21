//! The settings that a translation has gathered, whichever dialect they came from.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use toml::Value;

use super::refclock::{self, Refclock};
use super::remarks::{Grade, Remarks};
use super::words::Words;
use crate::config::Layers;
use crate::config::source::{Authentication, Source};
use crate::protocol::ntp;

pub const EVERYONE: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0),
];
/// The strata that an orphan can have.
const ORPHAN_STRATA: std::ops::RangeInclusive<u8> = 2..=14;

#[derive(Default)]
pub struct Draft {
    pub remarks: Remarks,
    layers: Layers,
    lists: Vec<(&'static str, String)>,
    sources: Vec<Source>,
    pub refclocks: Vec<Refclock>,
    /// The stratum at which the host's clock is served if no source is usable.
    pub local_stratum: Option<u8>,
    pub leaves_host_clock: bool,
    /// Whether any line names a source other than the local clock, even one that was not read.
    pub names_a_source: bool,
    /// Who is served: the longest prefix decides, and nobody else is.
    pub allowed: Vec<IpNet>,
    pub denied: Vec<IpNet>,
    pub port: Option<u16>,
    /// The addresses to listen on, or none for all.
    pub addresses: Vec<IpAddr>,
}

impl Draft {
    /// Sets a key, unless the value is not valid for it.
    pub fn assign(&mut self, key: &str, value: impl Display) -> Result<()> {
        let mut changed = self.layers.clone();
        changed.assign(&format!("{key}={value}"))?;
        self.layers = changed;
        Ok(())
    }

    /// For each pair of an option and a key, copies the value if the line has that option.
    pub fn assign_options(&mut self, words: &mut Words<'_>, keys: &[(&str, &str)]) -> Result<()> {
        for (option, key) in keys {
            if let Some(value) = words.value(option) {
                self.assign(key, value)?;
            }
        }
        Ok(())
    }

    /// Appends a value to a key that is a list.
    pub fn push(&mut self, key: &'static str, value: impl ToString) -> Result<()> {
        Layers::default().set(key, value.to_string().into())?;
        self.lists.push((key, value.to_string()));
        Ok(())
    }

    pub fn add_source(&mut self, spec: &str) -> Result<()> {
        let source: Source = spec.parse()?;
        let Some(earlier) = self.sources.iter_mut().find(|one| one.kind == source.kind) else {
            self.sources.push(source);
            return Ok(());
        };
        let is_plain = |source: &Source| source.authentication == Authentication::None;
        ensure!(
            is_plain(earlier) && !is_plain(&source),
            "it repeats an earlier source"
        );
        let text = format!("{earlier} gave way to {source}, since tockd takes a host only once");
        *earlier = source;
        self.remarks.add(Grade::Lost, text);
        Ok(())
    }

    pub fn serve_nobody(&mut self) {
        self.allowed.clear();
        self.denied.clear();
    }

    /// The settings as TOML. A translation that is refused serves nobody, in case it is used
    /// anyway.
    pub fn finish(&mut self) -> String {
        if self.remarks.refusal().is_some() {
            self.serve_nobody();
            self.addresses = vec![Ipv4Addr::LOCALHOST.into()];
        }
        let has_servers = !self.sources.is_empty();
        for (origin, spec) in refclock::sources(std::mem::take(&mut self.refclocks), has_servers) {
            if let Err(error) = self.add_source(&spec) {
                let text = format!("{origin}: not carried over: {error:#}");
                self.remarks.add(Grade::Lost, text);
            }
        }
        if let Err(error) = self.write_settings() {
            let text = format!("the result needs mending: {error:#}");
            self.remarks.add(Grade::Refused, text);
        }
        self.layers.to_toml()
    }

    fn write_settings(&mut self) -> Result<()> {
        // The local clock must not take the place of sources that were lost.
        let has_lost_all = self.names_a_source && !self.sources.iter().any(Source::gives_time);
        let host_clock = self.settle_host_clock();
        self.list_access_and_addresses();
        let sources = self
            .sources
            .iter()
            .map(|source| ("source", source.to_string()));
        self.lists.extend(sources);
        self.lists.sort_by_key(|(key, _)| *key);
        for group in self.lists.chunk_by(|(a, _), (b, _)| a == b) {
            let values = group.iter().map(|(_, value)| Value::from(value.as_str()));
            self.layers
                .insert(group[0].0, Value::Array(values.collect()))?;
        }
        host_clock?;
        ensure!(
            !has_lost_all,
            "no source that could set the clock was carried over; add one"
        );
        self.layers.finish()?.require_usable_source()
    }

    /// `local` reads the host's clock, which then cannot be steered. As a fall-back beside other
    /// sources it becomes orphan mode, which serves the same time and has no such conflict.
    fn settle_host_clock(&mut self) -> Result<()> {
        match self.local_stratum {
            Some(stratum) if self.sources.is_empty() => {
                return self.add_source(&format!("local,stratum={}", stratum.clamp(1, 15)));
            }
            Some(stratum) => {
                let stratum = stratum.clamp(*ORPHAN_STRATA.start(), *ORPHAN_STRATA.end());
                self.assign("orphan.stratum", stratum)?;
                let text = format!(
                    "the local clock became orphan.stratum: after orphan.wait without a source, the \
                     server goes on at stratum {stratum}"
                );
                self.remarks.add(Grade::Note, text);
            }
            None => {}
        }
        if self.leaves_host_clock {
            return Ok(());
        }
        let text = "clock.steer_host keeps this host's clock right, as the old daemon did";
        self.remarks.add(Grade::Note, text);
        self.assign("clock.steer_host", true)
    }

    fn list_access_and_addresses(&mut self) {
        if self.allowed.is_empty() {
            self.denied = EVERYONE.into();
            let text = "nobody is served, not even this host; to serve some, replace access.deny \
                        with access.allow";
            self.remarks.add(Grade::Note, text);
        }
        let is_open =
            self.denied.is_empty() && EVERYONE.iter().all(|all| self.allowed.contains(all));
        if !is_open {
            for (key, nets) in [
                ("access.allow", &self.allowed),
                ("access.deny", &self.denied),
            ] {
                self.lists
                    .extend(nets.iter().map(|net| (key, net.to_string())));
            }
        }
        if self.port.is_some() && self.addresses.is_empty() {
            self.addresses = EVERYONE.map(|all| all.addr()).into();
        }
        for &address in &self.addresses {
            let endpoint = SocketAddr::new(address, self.port.unwrap_or(ntp::PORT));
            self.lists.push(("listen", endpoint.to_string()));
        }
    }
}
