//! Parses the configuration of ntpd and of NTPsec, as their ntp.conf(5) describe it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use anyhow::{Result, bail, ensure};

use super::draft::Draft;
use super::input::Line;
use super::ntpd_access::{self, Listening, Restrictions};
use super::refclock::{Refclock, Signal, refid};
use super::remarks::{Fate, Grade};
use super::server;
use super::words::Words;

#[rustfmt::skip]
const TRANSLATED: &[&str] = &[
    "broadcast", "disable", "fudge", "includefile", "interface", "keys", "leapfile", "nic", "nts",
    "peer", "pool", "restrict", "server", "tinker", "tos", "trustedkey", "unrestrict",
    "delrestrict",
];
/// Directives about ntpd's own files, logs and control keys.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "controlkey", "driftfile", "enable", "filegen", "keysdir", "logconfig", "logfile", "mru",
    "pidfile", "requestkey", "rlimit", "setvar", "statistics", "statsdir", "trap",
];
#[rustfmt::skip]
const WITHOUT_COUNTERPART: &[&str] = &[
    "broadcastclient", "broadcastdelay", "crypto", "discard", "dscp", "leapsmearinterval", "limit",
    "manycastclient", "manycastserver", "multicastclient", "ntpsigndsocket", "unpeer",
];
/// The most keys that a range in `trustedkey` may name.
const MAX_KEY_RANGE: u32 = 1000;

pub fn knows(directive: &str) -> bool {
    [TRANSLATED, HARMLESS, WITHOUT_COUNTERPART]
        .iter()
        .any(|list| list.contains(&directive))
}

struct Parser<'a> {
    draft: &'a mut Draft,
    restrictions: Restrictions,
    listening: Listening,
    /// The options of the `fudge` lines, by the clock's address.
    fudges: BTreeMap<&'a str, Vec<&'a str>>,
    has_trusted_keys: bool,
    serves_nts: bool,
}

pub fn parse<'a>(lines: &'a [Line], draft: &'a mut Draft) {
    let mut parser = Parser {
        draft,
        restrictions: Restrictions::new(),
        listening: Listening::default(),
        fudges: BTreeMap::new(),
        has_trusted_keys: lines.iter().any(|line| line.directive == "trustedkey"),
        serves_nts: serves_nts(lines),
    };
    let (fudges, others): (Vec<_>, Vec<_>) =
        lines.iter().partition(|line| line.directive == "fudge");
    for line in fudges {
        if let [_, address, options @ ..] = &Words::of(&line.text).0[..] {
            parser.fudges.entry(address).or_default().extend(options);
        }
    }
    for line in others.into_iter().filter(|line| !line.is_include()) {
        let mut words = Words::of(&line.text);
        let fate = words
            .next()
            .and_then(|_| parser.parse_line(line, &mut words));
        // Without one of these, the result might serve or listen more widely.
        let is_narrowing = match line.directive.as_str() {
            "restrict" => ntpd_access::denies(&line.text),
            "interface" | "nic" | "unrestrict" | "delrestrict" => true,
            _ => false,
        };
        let if_unread = if is_narrowing {
            Grade::Refused
        } else {
            Grade::Lost
        };
        parser.draft.remarks.account(line, &words, fate, if_unread);
    }
    [parser.draft.allowed, parser.draft.denied] = parser.restrictions.into_lists();
    parser.draft.addresses = parser.listening.into_addresses();
}

/// NTPsec opens its key exchange only if the last word on that is `enable`.
fn serves_nts(lines: &[Line]) -> bool {
    let nts_lines = lines.iter().filter(|line| line.directive == "nts");
    let mut words = nts_lines.flat_map(|line| line.text.split_whitespace());
    words.rfind(|word| ["enable", "disable"].contains(word)) == Some("enable")
}

impl<'a> Parser<'a> {
    fn parse_line(&mut self, line: &Line, words: &mut Words<'a>) -> Result<Fate> {
        let draft = &mut *self.draft;
        match line.directive.as_str() {
            "server" | "pool" | "peer" => self.server(line, words)?,
            "refclock" => {
                let driver = words.next()?;
                let unit = words.number("unit")?.unwrap_or(0);
                self.reference_clock(line, driver, unit, words)?;
            }
            "restrict" => self
                .restrictions
                .restrict(ntpd_access::denies(&line.text), words)?,
            "unrestrict" | "delrestrict" => self.restrictions.unrestrict(words)?,
            "interface" | "nic" => self.listening.add(words)?,
            "keys" if !self.has_trusted_keys => {
                return Ok(Fate::Dropped(
                    Grade::Harmless,
                    "none of its keys is trusted",
                ));
            }
            "keys" => {
                draft.assign("keys.format", "ntpd")?;
                draft.assign("keys.file", words.next()?)?;
            }
            "trustedkey" => trusted_keys(words, draft)?,
            "nts" => {
                words.ignore(&["enable", "disable"], &["cookie", "mintls", "maxtls"]);
                if !self.serves_nts {
                    words.ignore(&[], &["cert", "key"]);
                }
                let keys = [
                    ("cert", "nts.cert"),
                    ("key", "nts.key"),
                    ("ca", "nts.trust"),
                ];
                draft.assign_options(words, &keys)?;
            }
            "leapfile" => draft.assign("clock.leap_file", words.next()?.trim_matches('"'))?,
            "tinker" => {
                words.ignore(&[], &["allan", "dispersion", "freq", "huffpuff"]);
                let keys = [("step", "clock.step"), ("stepout", "clock.stepout")];
                draft.assign_options(words, &keys)?;
            }
            "tos" => {
                words.ignore(&[], &["maxclock", "minclock", "mindist"]);
                let keys = [
                    ("orphan", "orphan.stratum"),
                    ("orphanwait", "orphan.wait"),
                    ("maxdist", "clock.max_distance"),
                ];
                draft.assign_options(words, &keys)?;
            }
            "broadcast" => {
                ensure!(
                    !words.flag("autokey"),
                    "Autokey is not supported; use a key"
                );
                draft.push("broadcast.to", words.next()?)?;
                draft.assign_options(words, &[("key", "broadcast.key")])?;
            }
            "disable" => {
                draft.leaves_host_clock |= words.flag("ntp");
                words.ignore(&["monitor", "stats", "kernel", "bclient", "calibrate"], &[]);
            }
            other if HARMLESS.contains(&other) => {
                return Ok(Fate::Dropped(
                    Grade::Harmless,
                    "it concerns only ntpd's own workings",
                ));
            }
            _ => return Ok(Fate::Dropped(Grade::Lost, "tockd has no such setting")),
        }
        Ok(Fate::Carried)
    }

    /// ntpd names a reference clock 127.127.DRIVER.UNIT.
    fn server(&mut self, line: &Line, words: &mut Words<'a>) -> Result<()> {
        let first = words.0.first().copied().unwrap_or_default();
        let Ok([127, 127, number, unit]) = first.parse().map(|ip: Ipv4Addr| ip.octets()) else {
            self.draft.names_a_source = true;
            let trust = words.value("ca").map(|path| format!(",trust={path}"));
            let spec = server::spec(&line.directive, words, server::Followed::Any)?
                + &trust.unwrap_or_default();
            return self.draft.add_source(&spec);
        };
        words.next()?;
        words.0.extend(self.fudges.get(first).into_iter().flatten());
        let driver = match number {
            1 => "local",
            4 => "wwvb",
            20 => "nmea",
            22 => "pps",
            28 => "shm",
            _ => "",
        };
        self.reference_clock(line, driver, unit, words)
    }

    fn reference_clock(
        &mut self,
        line: &Line,
        driver: &str,
        unit: u8,
        words: &mut Words<'_>,
    ) -> Result<()> {
        self.draft.names_a_source |= driver != "local";
        let stratum = words.number::<u8>("stratum")?;
        words.ignore(
            &["iburst", "burst"],
            &["minpoll", "maxpoll", "mode", "flag3", "flag4"],
        );
        let mut clock = Refclock {
            origin: line.to_string(),
            signal: Signal::Timecode,
            role: server::role(words),
            refid: words.value("refid").and_then(refid),
            stratum: stratum.unwrap_or(0),
            ..Refclock::default()
        };
        // ntpd numbers a pulse by the source that it prefers.
        if clock.role == ",prefer" {
            clock.names.push(PREFERRED.into());
        }
        let mut path = |option, stem| {
            let path = words.value(option);
            path.map_or(format!("/dev/{stem}{unit}"), |path| {
                path.trim_matches('"').into()
            })
        };
        match driver {
            "local" => {
                // The driver's own stratum is 5, and the server's is one more.
                self.draft.local_stratum = Some(stratum.unwrap_or(5).saturating_add(1));
                return Ok(());
            }
            "shm" => clock.spec = format!("shm:{unit}"),
            "wwvb" | "spectracom" => clock.spec = format!("spectracom:{}", path("path", driver)),
            "pps" => {
                let input = path("ppspath", "pps");
                clock.lock = Some(PREFERRED.into());
                clock = pulse(clock, input, words);
            }
            "nmea" => {
                clock.spec = format!("gps:{}", path("path", "gps"));
                let input = path("ppspath", "gpspps");
                return self.nmea(clock, input, words);
            }
            _ => bail!("tockd has no such driver; gpsd can pass the receiver on, to shm:"),
        }
        clock.delay = words.number("time1")?;
        self.draft.refclocks.push(clock);
        Ok(())
    }

    /// With `flag1` the NMEA driver takes a pulse. Its `time1` is the pulse's, and `time2` the
    /// sentences'.
    fn nmea(&mut self, mut clock: Refclock, input: String, words: &mut Words<'_>) -> Result<()> {
        if let Some(baud) = words.value("baud") {
            clock.spec += &format!(",baud={baud}");
        }
        let pulse_delay = words.number("time1")?;
        clock.delay = words.number("time2")?;
        if words.value("flag1") == Some("1") {
            let mut own_pulse = pulse(clock.clone(), input, words);
            own_pulse.delay = pulse_delay;
            own_pulse.lock = Some(clock.spec.clone());
            clock.names = vec![clock.spec.clone()];
            self.draft.refclocks.push(own_pulse);
        }
        words.ignore(&[], &["flag2"]);
        self.draft.refclocks.push(clock);
        Ok(())
    }
}

/// The name by which a pulse finds the reference clock that is marked `prefer`.
const PREFERRED: &str = "prefer";

/// `flag2` chooses the falling edge.
fn pulse(clock: Refclock, mut input: String, words: &mut Words<'_>) -> Refclock {
    if words.value("flag2") == Some("1") {
        input += ",edge=falling";
    }
    Refclock {
        signal: Signal::Pulse,
        spec: input,
        ..clock
    }
}

/// The ids may be given as ranges, as in `(1 ... 5)`.
fn trusted_keys(words: &mut Words<'_>, draft: &mut Draft) -> Result<()> {
    let text = std::mem::take(&mut words.0)
        .join(" ")
        .replace(['(', ')'], " ");
    let mut words = Words::of(&text);
    while let Ok(word) = words.next() {
        let first: u32 = word.parse()?;
        let mut last = first;
        if words.0.first() == Some(&"...") {
            words.next()?;
            last = words.next()?.parse()?;
        }
        ensure!(
            last.saturating_sub(first) <= MAX_KEY_RANGE,
            "the range is too long"
        );
        for id in first..=last {
            draft.push("keys.trusted", id)?;
        }
    }
    Ok(())
}
