//! Translates a `chrony.conf` or `ntp.conf`, and accounts for every line that it cannot carry over.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use toml::Value;

use crate::config::Layers;
use crate::config::values::{Prefix, signed_seconds};

const ALL_IPV4: &str = "0.0.0.0/0";
const ALL_IPV6: &str = "::/0";
/// Directives that ntpd has and chrony lacks, by which the two dialects are told apart.
const NTPD_DIRECTIVES: [&str; 8] = [
    "restrict",
    "fudge",
    "tinker",
    "tos",
    "trustedkey",
    "keys",
    "leapfile",
    "nts",
];

pub struct Translation {
    /// The text of a `tockd.toml`.
    pub toml: String,
    /// Remarks for the operator, most of which name a line and say what became of it.
    pub remarks: Vec<String>,
}

#[derive(Clone, Default)]
struct Translator {
    is_ntpd: bool,
    layers: Layers,
    /// The values so far of each setting that is a list.
    lists: BTreeMap<&'static str, Vec<String>>,
    port: Option<u16>,
    addresses: Vec<IpAddr>,
}

/// The words of a line that have yet to be understood.
struct Words<'a>(Vec<&'a str>);

impl<'a> Words<'a> {
    /// Takes the first word.
    fn next(&mut self) -> Result<&'a str> {
        ensure!(!self.0.is_empty(), "it lacks an argument");
        Ok(self.0.remove(0))
    }

    /// Takes the word `name` from anywhere in the line, and returns whether it was there.
    fn flag(&mut self, name: &str) -> bool {
        let found = self
            .0
            .iter()
            .position(|word| word.eq_ignore_ascii_case(name));
        if let Some(index) = found {
            self.0.remove(index);
        }
        found.is_some()
    }

    /// Takes the word `name` and the word after it, and returns the latter.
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
    let mut translator = Translator {
        is_ntpd: lines().any(|(line, _)| is_ntpd_line(line)),
        ..Translator::default()
    };
    let mut remarks = Vec::new();
    for (line, number) in
        lines().filter(|(line, _)| !line.is_empty() && !line.starts_with(['!', ';', '%']))
    {
        let mut words = Words(line.split_whitespace().collect());
        // A line that fails halfway must leave nothing behind.
        let before = translator.clone();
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

/// Whether only ntpd would have this line. Its reference clocks have addresses in 127.127/16.
fn is_ntpd_line(line: &str) -> bool {
    let directive = line.split_whitespace().next().unwrap_or_default();
    NTPD_DIRECTIVES.contains(&directive) || line.contains("127.127.")
}

impl Translator {
    /// Appends `value` to the list setting `key`.
    fn push(&mut self, key: &'static str, value: impl ToString) -> Result<()> {
        let list = self.lists.entry(key).or_default();
        list.push(value.to_string());
        self.layers.set(key, list.clone().into())
    }

    fn push_all(
        &mut self,
        key: &'static str,
        values: impl IntoIterator<Item: ToString>,
    ) -> Result<()> {
        for value in values {
            self.push(key, value)?;
        }
        Ok(())
    }

    fn assign(&mut self, key: &str, value: impl std::fmt::Display) -> Result<()> {
        self.layers.assign(&format!("{key}={value}"))
    }

    /// For each pair of an option and a setting, copies the value if the line has that option.
    fn assign_options(&mut self, words: &mut Words<'_>, keys: &[(&str, &str)]) -> Result<()> {
        for (option, key) in keys {
            if let Some(value) = words.value(option) {
                self.assign(key, value)?;
            }
        }
        Ok(())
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
                    vec![ALL_IPV4.into(), ALL_IPV6.into()]
                } else {
                    vec![chrony_prefix(words.next()?)]
                };
                words.flag("all");
                self.push_all(key, prefixes)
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
            "trustedkey" => self.push_all("keys.trusted", words.0.drain(..)),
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
        // ntpd names a reference clock 127.127.DRIVER.UNIT.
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
                if directive == "pool" {
                    spec += &format!(",pool={}", words.value("maxsources").unwrap_or("4"));
                }
                for name in ["key", "minpoll", "maxpoll"] {
                    if let Some(value) = words.value(name) {
                        spec += &format!(",{name}={value}");
                    }
                }
                if uses_nts {
                    spec += ",nts";
                }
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
                ensure!(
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
            if let Some(value) = words.value(theirs) {
                spec += &format!(",{ours}={value}");
            }
        }
        if let Some(offset) = words.value("offset").or_else(|| words.value("time1")) {
            spec += &format!(",delay={}", signed_seconds(offset)?);
        }
        self.push("source", spec + role(words))
    }

    fn restriction(&mut self, words: &mut Words<'_>) -> Result<()> {
        let families = [(words.flag("-4"), ALL_IPV4), (words.flag("-6"), ALL_IPV6)];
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
        ensure!(
            !words.flag("notrust"),
            "tockd cannot demand authentication, so these clients are served without it"
        );
        // tockd always behaves as these flags ask, so they need no remark.
        words
            .0
            .retain(|word| !["nomodify", "noquery", "notrap", "nopeer", "limited"].contains(word));
        let key = if is_denied {
            "access.deny"
        } else {
            "access.allow"
        };
        self.push_all(key, prefixes)
    }

    fn finish(mut self, mut remarks: Vec<String>) -> Result<Translation> {
        let list = |key| self.lists.get(key).cloned().unwrap_or_default();
        let allowed = list("access.allow");
        let denied = list("access.deny");
        let sources = list("source");
        if self.is_ntpd && !allowed.is_empty() {
            // ntpd serves whoever no line names, and an allow list here would shut them out.
            let unnamed = [ALL_IPV4, ALL_IPV6]
                .into_iter()
                .filter(|all| !allowed.iter().chain(&denied).any(|prefix| prefix == all));
            self.push_all("access.allow", unnamed)?;
        } else if !self.is_ntpd && allowed.is_empty() {
            self.push_all("access.allow", ["127.0.0.0/8", "::1"])?;
            remarks.push(
                "with no `allow` line chrony serves nobody, so only this host is allowed; \
                 widen access.allow to serve others"
                    .into(),
            );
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
                "clock.steer_host keeps this host's clock right, as the old daemon did; \
                 stop that one first"
                    .into(),
            );
        }
        if sources.is_empty() {
            remarks.push("no source was carried over; add one".into());
        }
        if let Err(error) = self.layers.finish() {
            remarks.push(format!("the result needs mending: {error:#}"));
        }
        Ok(Translation {
            toml: self.layers.to_toml(),
            remarks,
        })
    }
}

const NO_DRIVER: &str =
    "tockd has no such driver; a pulse goes with its receiver, as gps:TTY,pps=/dev/ppsN";

/// The source option that stands for `noselect` or `prefer`, with its comma.
fn role(words: &mut Words<'_>) -> &'static str {
    if words.flag("noselect") {
        ",watch"
    } else if words.flag("prefer") {
        ",prefer"
    } else {
        ""
    }
}

/// Writes a short prefix out in full: chrony lets `192.168` stand for 192.168.0.0/16.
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
             refclock SHM 0 offset 0.2 refid NMEA noselect\n\
             refclock PPS /dev/pps0 lock NMEA\nallow 192.168\nmakestep 1 3 # once\n",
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
            "server 127.127.20.0\npeer 192.0.2.2 key 5\n\
             keys /etc/ntp.keys\ntrustedkey 5 6\ntos orphan 9\n\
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
