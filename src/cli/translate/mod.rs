//! Translates a `chrony.conf` or `ntp.conf`, and accounts for every line that it cannot carry over.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use toml::Value;

use crate::config::Layers;
use crate::config::values::{Prefix, signed_seconds};

pub struct Translation {
    pub toml: String,
    /// Each names a line and what became of it.
    pub remarks: Vec<String>,
}

#[derive(Clone, Default)]
struct Translator {
    is_ntpd: bool,
    layers: Layers,
    lists: BTreeMap<&'static str, Vec<String>>,
    port: Option<u16>,
    addresses: Vec<IpAddr>,
}

/// The words of a line that have yet to be understood.
struct Words<'a>(Vec<&'a str>);

impl<'a> Words<'a> {
    fn next(&mut self) -> Result<&'a str> {
        (!self.0.is_empty())
            .then(|| self.0.remove(0))
            .context("it lacks an argument")
    }

    fn flag(&mut self, name: &str) -> bool {
        self.0
            .iter()
            .position(|word| word.eq_ignore_ascii_case(name))
            .map(|index| self.0.remove(index))
            .is_some()
    }

    fn value(&mut self, name: &str) -> Option<&'a str> {
        let index = self
            .0
            .windows(2)
            .position(|pair| pair[0].eq_ignore_ascii_case(name))?;
        self.0.drain(index..index + 2).next_back()
    }
}

pub fn translate(text: &str) -> Result<Translation> {
    let lines = || {
        text.lines()
            .map(|line| line.split('#').next().unwrap_or_default().trim())
            .zip(1..)
    };
    let is_ntpds = |line: &str| {
        [
            "restrict",
            "fudge",
            "tinker",
            "tos",
            "trustedkey",
            "keys",
            "leapfile",
            "nts",
        ]
        .contains(&line.split_whitespace().next().unwrap_or_default())
            || line.contains("127.127.")
    };
    let mut translator = Translator {
        is_ntpd: lines().any(|(line, _)| is_ntpds(line)),
        ..Translator::default()
    };
    let mut remarks = Vec::new();
    for (line, number) in
        lines().filter(|(line, _)| !line.is_empty() && !line.starts_with(['!', ';', '%']))
    {
        let (mut words, before) = (Words(line.split_whitespace().collect()), translator.clone());
        match translator.line(&mut words) {
            Ok(()) if words.0.is_empty() => {}
            Ok(()) => remarks.push(format!(
                "line {number}: `{line}`: carried over without `{}`",
                words.0.join(" ")
            )),
            Err(why) => {
                translator = before;
                remarks.push(format!(
                    "line {number}: `{line}`: not carried over: {why:#}"
                ));
            }
        }
    }
    translator.finish(remarks)
}

impl Translator {
    fn push(&mut self, key: &'static str, value: impl ToString) -> Result<()> {
        let list = self.lists.entry(key).or_default();
        list.push(value.to_string());
        self.layers.set(key, list.clone().into())
    }

    fn assign(&mut self, key: &str, value: impl std::fmt::Display) -> Result<()> {
        self.layers.assign(&format!("{key}={value}"))
    }

    fn assign_options(&mut self, words: &mut Words<'_>, keys: &[(&str, &str)]) -> Result<()> {
        keys.iter().try_for_each(|(option, key)| {
            words
                .value(option)
                .map_or(Ok(()), |value| self.assign(key, value))
        })
    }

    fn line(&mut self, words: &mut Words<'_>) -> Result<()> {
        match words.next()?.to_ascii_lowercase().as_str() {
            directive @ ("server" | "pool" | "peer") => self.server(directive, words),
            "refclock" => self.reference_clock(words),
            directive @ ("allow" | "deny") => {
                let key = if directive == "allow" {
                    "access.allow"
                } else {
                    "access.deny"
                };
                let prefixes = if words.0.is_empty() || words.0 == ["all"] {
                    vec!["0.0.0.0/0".into(), "::/0".into()]
                } else {
                    vec![chrony_prefix(words.next()?)]
                };
                words.flag("all");
                prefixes
                    .iter()
                    .try_for_each(|prefix| self.push(key, prefix))
            }
            "restrict" => self.restriction(words),
            "ratelimit" => {
                let interval: i32 = words.value("interval").unwrap_or("3").parse()?;
                self.assign("limit.rate", 2f64.powi(-interval))?;
                self.assign("limit.burst", words.value("burst").unwrap_or("8"))?;
                self.assign(
                    "limit.leak",
                    0.5f64.powi(words.value("leak").unwrap_or("2").parse()?),
                )
            }
            directive @ ("keyfile" | "keys") => {
                self.assign(
                    "keys.format",
                    if directive == "keys" {
                        "ntpd"
                    } else {
                        "chrony"
                    },
                )?;
                self.assign("keys.file", words.next()?)
            }
            "trustedkey" => words
                .0
                .drain(..)
                .try_for_each(|id| self.push("keys.trusted", id)),
            "ntsservercert" => self.assign("nts.cert", words.next()?),
            "ntsserverkey" => self.assign("nts.key", words.next()?),
            "ntsport" => self.assign("nts.port", words.next()?),
            "ntstrustedcerts" => self.assign("nts.trust", words.next()?),
            "nts" => {
                words.flag("enable");
                self.assign_options(
                    words,
                    &[
                        ("cert", "nts.cert"),
                        ("key", "nts.key"),
                        ("ca", "nts.trust"),
                    ],
                )
            }
            "leapfile" | "leapseclist" => self.assign("clock.leap_file", words.next()?),
            "tinker" => self.assign_options(
                words,
                &[("step", "clock.step"), ("stepout", "clock.stepout")],
            ),
            "tos" => self.assign_options(
                words,
                &[("orphan", "orphan.stratum"), ("orphanwait", "orphan.wait")],
            ),
            "local" if words.flag("orphan") => {
                self.assign("orphan.stratum", words.value("stratum").unwrap_or("10"))
            }
            "local" => self.push(
                "source",
                format!("local,stratum={}", words.value("stratum").unwrap_or("10")),
            ),
            "hwtimestamp" if !words.0.contains(&"*") => {
                self.push("timestamps.interface", words.next()?)
            }
            "port" => {
                self.port = Some(
                    words
                        .next()?
                        .parse()
                        .ok()
                        .filter(|&port| port > 0)
                        .context("tockd always listens")?,
                );
                Ok(())
            }
            "bindaddress" => {
                self.addresses.push(words.next()?.parse()?);
                Ok(())
            }
            "broadcast" => {
                if !self.is_ntpd {
                    self.assign("broadcast.interval", words.next()?)?;
                }
                self.push("broadcast.to", words.next()?)?;
                self.assign_options(words, &[("key", "broadcast.key")])
            }
            "driftfile" | "ntsdumpdir" | "dumpdir" => {
                bail!("tockd keeps its own state in state_dir")
            }
            "leapsectz" => bail!("tockd reads the system's leap-seconds.list"),
            "include" | "includefile" | "confdir" | "sourcedir" => {
                bail!("translate those files one by one")
            }
            "fudge" => bail!("give the source a delay, refid or pps option instead"),
            _ => bail!("tockd has no such setting"),
        }
    }

    fn server(&mut self, directive: &str, words: &mut Words<'_>) -> Result<()> {
        let host = words.next()?;
        let mut spec = match host.parse().map(|address: Ipv4Addr| address.octets()) {
            Ok([127, 127, 1, _]) => "local".into(),
            Ok([127, 127, 4, unit]) => format!("spectracom:/dev/wwvb{unit}"),
            Ok([127, 127, 20, unit]) => format!("gps:/dev/gps{unit}"),
            Ok([127, 127, 28, unit]) => format!("shm:{unit}"),
            Ok([127, 127, ..]) => bail!("{NO_DRIVER}"),
            _ if words.flag("autokey") => bail!("Autokey is not supported; use nts or a key"),
            _ => {
                let kind = if directive == "peer" { "peer" } else { "ntp" };
                let uses_nts = words.flag("nts");
                let mut spec = match words.value(if uses_nts { "ntsport" } else { "port" }) {
                    Some(port) if host.contains(':') => format!("{kind}:[{host}]:{port}"),
                    Some(port) => format!("{kind}:{host}:{port}"),
                    None => format!("{kind}:{host}"),
                };
                spec.extend(
                    (directive == "pool")
                        .then(|| format!(",pool={}", words.value("maxsources").unwrap_or("4"))),
                );
                spec.extend(
                    ["key", "minpoll", "maxpoll"]
                        .iter()
                        .filter_map(|name| Some(format!(",{name}={}", words.value(name)?))),
                );
                spec.extend(uses_nts.then_some(",nts"));
                words.flag("iburst");
                spec
            }
        };
        spec.push_str(role(words));
        self.push("source", spec)
    }

    fn reference_clock(&mut self, words: &mut Words<'_>) -> Result<()> {
        let mut spec = match words.next()? {
            "SHM" => format!("shm:{}", words.next()?),
            "SOCK" => format!("sock:{}", words.next()?),
            "PHC" => {
                let device = words.next()?;
                anyhow::ensure!(
                    !device.contains(':'),
                    "for a pin, write gps:TTY,pps=/dev/ptpN@PIN"
                );
                format!(
                    "phc:{device}{}",
                    if words.flag("tai") { "" } else { ",tai=0" }
                )
            }
            "shm" => format!("shm:{}", words.value("unit").unwrap_or("0")),
            "nmea" => format!("gps:{}", words.value("path").unwrap_or("/dev/gps0")),
            "spectracom" => format!(
                "spectracom:{}",
                words.value("path").unwrap_or("/dev/spectracom0")
            ),
            _ => bail!("{NO_DRIVER}"),
        };
        for (theirs, ours) in [("refid", "refid"), ("baud", "baud"), ("ppspath", "pps")] {
            spec.extend(words.value(theirs).map(|value| format!(",{ours}={value}")));
        }
        if let Some(offset) = words.value("offset").or_else(|| words.value("time1")) {
            spec += &format!(",delay={}", signed_seconds(offset)?);
        }
        self.push("source", spec + role(words))
    }

    fn restriction(&mut self, words: &mut Words<'_>) -> Result<()> {
        let families = [(words.flag("-4"), "0.0.0.0/0"), (words.flag("-6"), "::/0")];
        let is_for_both = families.iter().all(|(is_named, _)| !is_named);
        let prefixes: Vec<Prefix> = match (words.next()?, words.value("mask")) {
            ("default", _) => families
                .iter()
                .filter(|(is_named, _)| *is_named || is_for_both)
                .map(|(_, all)| all.parse())
                .collect::<Result<_>>()?,
            ("source", _) => bail!("replies to our own requests are never restricted"),
            (address, Some(mask)) => vec![Prefix(
                IpNet::with_netmask(address.parse()?, mask.parse()?)?.trunc(),
            )],
            (address, None) => vec![address.parse()?],
        };
        let is_denied = words.flag("ignore") | words.flag("noserve");
        anyhow::ensure!(
            !words.flag("notrust"),
            "tockd cannot demand authentication, so these clients are served without it"
        );
        // tockd always behaves as these ask.
        words
            .0
            .retain(|word| !["nomodify", "noquery", "notrap", "nopeer", "limited"].contains(word));
        prefixes.iter().try_for_each(|prefix| {
            self.push(
                if is_denied {
                    "access.deny"
                } else {
                    "access.allow"
                },
                prefix,
            )
        })
    }

    fn finish(mut self, mut remarks: Vec<String>) -> Result<Translation> {
        let list = |key| self.lists.get(key).cloned().unwrap_or_default();
        let (allowed, denied, sources) =
            (list("access.allow"), list("access.deny"), list("source"));
        if self.is_ntpd && !allowed.is_empty() {
            // ntpd serves whoever no line names, and an allow list here would shut them out.
            let mut unnamed = ["0.0.0.0/0", "::/0"]
                .into_iter()
                .filter(|all| !allowed.iter().chain(&denied).any(|prefix| prefix == all));
            unnamed.try_for_each(|all| self.push("access.allow", all))?;
        } else if !self.is_ntpd && allowed.is_empty() {
            ["127.0.0.0/8", "::1"]
                .iter()
                .try_for_each(|loopback| self.push("access.allow", loopback))?;
            remarks.push("with no `allow` line chrony serves nobody, so only this host is allowed; widen access.allow to serve others".into());
        }
        if self.port.is_some() && self.addresses.is_empty() {
            self.addresses = vec![
                Ipv4Addr::UNSPECIFIED.into(),
                std::net::Ipv6Addr::UNSPECIFIED.into(),
            ];
        }
        for address in self.addresses.clone() {
            self.push(
                "listen",
                std::net::SocketAddr::new(address, self.port.unwrap_or(crate::protocol::ntp::PORT)),
            )?;
        }
        if sources.iter().any(|source| source.starts_with("local")) {
            remarks.push(
                "the host's clock will not be steered, since the `local` source reads it".into(),
            );
        } else {
            self.layers.set("clock.steer_host", Value::Boolean(true))?;
            remarks.push(
                "clock.steer_host keeps this host's clock right, as the old daemon did; stop that one first".into(),
            );
        }
        remarks.extend(
            sources
                .is_empty()
                .then(|| "no source was carried over; add one".into()),
        );
        remarks.extend(
            self.layers
                .finish()
                .err()
                .map(|error| format!("the result needs mending: {error:#}")),
        );
        Ok(Translation {
            toml: self.layers.to_toml(),
            remarks,
        })
    }
}

const NO_DRIVER: &str =
    "tockd has no such driver; a pulse goes with its receiver, as gps:TTY,pps=/dev/ppsN";

fn role(words: &mut Words<'_>) -> &'static str {
    if words.flag("noselect") {
        ",watch"
    } else if words.flag("prefer") {
        ",prefer"
    } else {
        ""
    }
}

/// chrony lets `192.168` stand for 192.168.0.0/16.
fn chrony_prefix(text: &str) -> String {
    let (address, length) = text
        .split_once('/')
        .map_or((text, None), |(address, length)| (address, Some(length)));
    let parts = address.split('.').count();
    if parts >= 4 || !address.split('.').all(|part| part.parse::<u8>().is_ok()) {
        return text.into();
    }
    format!(
        "{address}{}/{}",
        ".0".repeat(4 - parts),
        length.map_or((8 * parts).to_string(), Into::into)
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    fn translated(text: &str) -> (Settings, Vec<String>) {
        let translation = translate(text).unwrap();
        (
            Layers::from_file(&translation.toml)
                .unwrap()
                .finish()
                .unwrap(),
            translation.remarks,
        )
    }

    fn texts<T: ToString>(list: &[T]) -> Vec<String> {
        list.iter().map(T::to_string).collect()
    }

    #[test]
    fn a_chrony_file_keeps_its_sources_and_access() {
        let (settings, remarks) = translated(
            "pool pool.example iburst maxsources 3\nserver a.example nts prefer xleave\n\
             refclock SHM 0 offset 0.2 refid NMEA noselect\nrefclock PPS /dev/pps0 lock NMEA\nallow 192.168\nmakestep 1 3 # once\n",
        );
        assert_eq!(
            texts(&settings.source),
            [
                "ntp:pool.example,pool=3",
                "ntp:a.example,nts,prefer",
                "shm:0,refid=NMEA,delay=0.2,watch"
            ]
        );
        assert_eq!(texts(&settings.access.allow), ["192.168.0.0/16"]);
        let lines: Vec<_> = remarks.iter().map(|remark| &remark[..6]).collect();
        assert_eq!(lines, ["line 2", "line 4", "line 6", "clock."]);
        assert_eq!(
            texts(&translated("server a.example").0.access.allow),
            ["127.0.0.0/8", "::1/128"]
        );
    }

    #[test]
    fn an_ntpd_file_keeps_its_restrictions_and_keys() {
        let (settings, remarks) = translated(
            "server 127.127.20.0\npeer 192.0.2.2 key 5\nkeys /etc/ntp.keys\ntrustedkey 5 6\ntos orphan 9\n\
             restrict -4 default ignore\nrestrict 10.1.0.0 mask 255.255.0.0 nomodify\n",
        );
        assert_eq!(
            texts(&settings.source),
            ["gps:/dev/gps0", "peer:192.0.2.2,key=5"]
        );
        assert_eq!(
            (settings.keys.trusted, settings.orphan.stratum),
            (vec![5, 6], Some(9))
        );
        assert_eq!(
            [texts(&settings.access.allow), texts(&settings.access.deny)],
            [vec!["10.1.0.0/16", "::/0"], vec!["0.0.0.0/0"]]
        );
        assert!(!remarks.iter().any(|remark| remark.starts_with("line")));
    }
}
