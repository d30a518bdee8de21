//! Parses chrony's configuration, as chrony.conf(5) describes it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail, ensure};

use super::chrony_access::AccessTree;
use super::draft::Draft;
use super::input::{Files, Line};
use super::refclock::{Refclock, Signal, refid};
use super::remarks::{Fate, Grade};
use super::server::{self, Followed};
use super::words::Words;

#[rustfmt::skip]
const TRANSLATED: &[&str] = &[
    "authselectmode",
    "allow", "bindaddress", "binddevice", "broadcast", "confdir", "deny", "hwtimestamp", "include",
    "keyfile", "leapseclist", "local", "maxdistance", "nosystemcert", "ntsntpserver", "ntsport",
    "ntsservercert", "ntsserverkey", "ntstrustedcerts", "peer", "pool", "port", "ptpport",
    "ratelimit", "server", "sourcedir",
];
/// Directives about chrony's own files, logs, command port and algorithms.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "bindcmdaddress", "bindcmddevice", "clientloglimit", "clockprecision", "cmdallow", "cmddeny",
    "cmdport", "cmdratelimit", "combinelimit", "commandkey", "corrtimeratio", "driftfile",
    "dumpdir", "dumponexit", "fallbackdrift", "generatecommandkey", "hwclockfile", "hwtstimeout",
    "initstepslew", "leapsectz", "lock_all", "log", "logbanner", "logchange", "logdir", "makestep",
    "maxclockerror", "maxdrift", "maxjitter", "maxntsconnections", "maxsamples", "maxslewrate",
    "maxupdateskew", "minsamples", "noclientlog", "nocerttimecheck", "ntsdumpdir", "ntsprocesses",
    "ntsrefresh", "ntsrotate", "opencommands", "pidfile", "refresh", "reselectdist", "rtcautotrim",
    "rtcdevice", "rtcfile", "rtconutc", "rtcsync", "sched_priority", "stratumweight", "user",
];
#[rustfmt::skip]
const WITHOUT_COUNTERPART: &[&str] = &[
    "acquisitionport", "bindacqaddress", "bindacqdevice", "dscp", "leapsecmode",
    "mailonchange", "manual", "maxchange", "minsources", "ntpsigndsocket", "ntsaeads",
    "ntsratelimit", "ptpdomain", "smoothtime", "tempcomp",
];
/// If one of these cannot be read, the result might serve, listen or trust more widely.
const NARROWING: &[&str] = &["deny", "bindaddress", "binddevice", "port", "nosystemcert"];
const REFCLOCK_TUNING: [&str; 7] = [
    "poll",
    "dpoll",
    "filter",
    "minsamples",
    "maxsamples",
    "maxlockage",
    "maxdispersion",
];

pub fn knows(directive: &str) -> bool {
    [TRANSLATED, HARMLESS, WITHOUT_COUNTERPART]
        .iter()
        .any(|list| list.contains(&directive))
}

struct Parser<'a> {
    draft: &'a mut Draft,
    files: &'a dyn Files,
    access: AccessTree,
    /// The files of trusted certificates in each numbered set. Set 0 is the default.
    certificate_sets: BTreeMap<u32, Vec<String>>,
    trusts_system: bool,
    has_certificate: [bool; 2],
    is_port_closed: bool,
    followed: Followed,
    has_ptp_port: bool,
    /// How many `refclock` lines have been met.
    clocks: usize,
}

pub fn parse(lines: &[Line], files: &dyn Files, draft: &mut Draft) {
    let mut parser = Parser {
        draft,
        files,
        access: AccessTree::default(),
        certificate_sets: BTreeMap::new(),
        trusts_system: !lines.iter().any(|line| line.directive == "nosystemcert"),
        has_certificate: [false; 2],
        is_port_closed: false,
        followed: match last_argument(lines, "authselectmode") {
            Some("require") => Followed::Authenticated,
            _ => Followed::Any,
        },
        has_ptp_port: last_argument(lines, "ptpport") == Some("319"),
        clocks: 0,
    };
    // A server may name a set of certificates that a later line defines.
    let (sets, others): (Vec<_>, Vec<_>) = lines
        .iter()
        .partition(|line| line.directive == "ntstrustedcerts");
    for line in sets
        .into_iter()
        .chain(others)
        .filter(|line| !line.is_include())
    {
        let mut words = Words::of(&line.text);
        let fate = words
            .next()
            .and_then(|_| parser.parse_line(line, &mut words));
        let is_narrowing = NARROWING.contains(&line.directive.as_str());
        let if_unread = if is_narrowing {
            Grade::Refused
        } else {
            Grade::Lost
        };
        parser.draft.remarks.account(line, &words, fate, if_unread);
    }
    let draft = parser.draft;
    if parser.is_port_closed {
        draft.addresses = vec![Ipv4Addr::LOCALHOST.into()];
        return;
    }
    [draft.allowed, draft.denied] = parser.access.into_lists();
    if let [only] = draft.addresses[..] {
        let other = if only.is_ipv4() { "[::]" } else { "0.0.0.0" };
        let text = format!("chrony also listened on {other}; add that to listen if it is needed");
        draft.remarks.add(Grade::Lost, text);
    }
}

fn last_argument<'a>(lines: &'a [Line], directive: &str) -> Option<&'a str> {
    let line = lines.iter().rfind(|line| line.directive == directive)?;
    line.text.split_whitespace().nth(1)
}

impl Parser<'_> {
    fn parse_line(&mut self, line: &Line, words: &mut Words<'_>) -> Result<Fate> {
        let draft = &mut *self.draft;
        match line.directive.as_str() {
            "server" | "pool" | "peer" => self.server(&line.directive, words)?,
            "refclock" => {
                draft.names_a_source = true;
                self.clocks += 1;
                draft
                    .refclocks
                    .push(reference_clock(line, self.clocks - 1, words)?);
            }
            "authselectmode" => {
                let is_kept = matches!(words.next()?, "require" | "mix");
                ensure!(
                    is_kept,
                    "see clock.trust_authenticated, and the option prefer"
                );
            }
            "local" => {
                let stratum = words.number("stratum")?.unwrap_or(10);
                if words.flag("orphan") {
                    draft.assign("orphan.stratum", stratum)?;
                }
                draft.local_stratum = Some(stratum);
            }
            "allow" => self.access.add(true, words)?,
            "deny" => self.access.add(false, words)?,
            "ratelimit" => rate_limit(words, draft)?,
            "port" => {
                let port = words.next()?.parse()?;
                self.is_port_closed = port == 0;
                draft.port = (port > 0).then_some(port);
            }
            "bindaddress" => {
                let address: IpAddr = words.next()?.parse()?;
                draft
                    .addresses
                    .retain(|earlier| earlier.is_ipv4() != address.is_ipv4());
                draft.addresses.push(address);
            }
            "binddevice" => bail!("set listen to that device's addresses, and access as it was"),
            "keyfile" => return self.key_file(words.next()?),
            "ntsservercert" => self.server_certificate(0, "nts.cert", words.next()?)?,
            "ntsserverkey" => self.server_certificate(1, "nts.key", words.next()?)?,
            "ntsport" => draft.assign("nts.port", words.next()?)?,
            "ntsntpserver" => draft.assign("nts.server", words.next()?)?,
            "ntstrustedcerts" => self.trusted_certificates(words)?,
            "nosystemcert" => ensure!(
                self.certificate_sets.contains_key(&0),
                "tockd would trust the system's authorities; name others with ntstrustedcerts"
            ),
            "ptpport" => {
                ensure!(words.next()? == "319", "NTP over PTP is only on port 319");
                draft.assign("ptp.enabled", true)?;
            }
            "leapseclist" => draft.assign("clock.leap_file", words.next()?)?,
            "maxdistance" => draft.assign("clock.max_distance", words.next()?)?,
            "hwtimestamp" => hardware_timestamps(words, draft)?,
            "broadcast" => {
                draft.assign("broadcast.interval", words.next()?)?;
                let address = words.next()?.parse()?;
                let port = words.next().map_or(Ok(123), str::parse)?;
                draft.push("broadcast.to", std::net::SocketAddr::new(address, port))?;
            }
            other if HARMLESS.contains(&other) => {
                return Ok(Fate::Dropped(
                    Grade::Harmless,
                    "it concerns only chrony's own workings",
                ));
            }
            _ => return Ok(Fate::Dropped(Grade::Lost, "tockd has no such setting")),
        }
        Ok(Fate::Carried)
    }

    fn server(&mut self, directive: &str, words: &mut Words<'_>) -> Result<()> {
        self.draft.names_a_source = true;
        let set = words.number("certset")?.unwrap_or(0);
        let is_over_ptp =
            self.has_ptp_port && words.0.windows(2).any(|pair| pair == ["port", "319"]);
        if is_over_ptp {
            words.value("port");
            let text = "a server that was asked over PTP is now asked on port 123";
            self.draft.remarks.add(Grade::Lost, text);
        }
        let mut spec = server::spec(directive, words, self.followed)?;
        ensure!(
            !spec.contains(":127.127."),
            "that is an address of ntpd's reference clocks"
        );
        if set != 0 && spec.contains(",nts") {
            let files = self.certificate_sets.get(&set).map(Vec::as_slice);
            let Some([file]) = files else {
                bail!("its set of certificates must be one file or folder; join them");
            };
            spec += &format!(",trust={file}");
        }
        self.draft.add_source(&spec)
    }

    fn trusted_certificates(&mut self, words: &mut Words<'_>) -> Result<()> {
        let set = match words.0.len() {
            2 => words.next()?.parse()?,
            _ => 0,
        };
        let path = words.next()?;
        let files = self.certificate_sets.entry(set).or_default();
        files.push(path.into());
        match set {
            0 if !self.trusts_system && files.len() == 1 => self.draft.assign("nts.trust", path),
            0 => self.draft.push("nts.extra_trust", path),
            _ => Ok(()),
        }
    }

    fn server_certificate(&mut self, part: usize, key: &str, path: &str) -> Result<()> {
        let is_first = !std::mem::replace(&mut self.has_certificate[part], true);
        ensure!(
            is_first,
            "tockd serves one certificate; get one with all the names"
        );
        self.draft.assign(key, path)
    }

    /// Distributions ship a file that holds only comments, and that goes with their package.
    fn key_file(&mut self, path: &str) -> Result<Fate> {
        let has_keys = |text: String| {
            text.lines()
                .any(|line| line.trim().starts_with(char::is_numeric))
        };
        let is_absent = self
            .files
            .matching(&glob::Pattern::escape(path))
            .is_ok_and(|all| all.is_empty());
        if is_absent
            || self
                .files
                .read(path.as_ref())
                .is_ok_and(|text| !has_keys(text))
        {
            return Ok(Fate::Dropped(Grade::Harmless, "it holds no keys"));
        }
        self.draft.assign("keys.format", "chrony")?;
        self.draft.assign("keys.file", path)?;
        Ok(Fate::Carried)
    }
}

/// chrony gives the interval and the leak as powers of two.
fn rate_limit(words: &mut Words<'_>, draft: &mut Draft) -> Result<()> {
    let interval: i8 = words.number("interval")?.unwrap_or(3);
    let leak: i8 = words.number("leak")?.unwrap_or(2);
    draft.assign("limit.rate", 0.5f64.powi(interval.into()))?;
    draft.assign("limit.burst", words.value("burst").unwrap_or("8"))?;
    draft.assign("limit.leak", 0.5f64.powi(leak.into()))?;
    if words.number::<u8>("kod")?.is_some_and(|share| share > 0) {
        draft.assign("limit.kiss", true)?;
    }
    Ok(())
}

fn hardware_timestamps(words: &mut Words<'_>, draft: &mut Draft) -> Result<()> {
    let interface = words.next()?;
    ensure!(interface != "*", "name each card in timestamps.interface");
    words.ignore(
        &["nocrossts"],
        &[
            "minpoll",
            "maxpoll",
            "minsamples",
            "maxsamples",
            "precision",
            "rxfilter",
        ],
    );
    draft.push("timestamps.interface", interface)?;
    let latencies = [
        ("rxcomp", "timestamps.receive_latency"),
        ("txcomp", "timestamps.transmit_latency"),
    ];
    draft.assign_options(words, &latencies)
}

/// `place` is how many `refclock` lines are before this one.
fn reference_clock(line: &Line, place: usize, words: &mut Words<'_>) -> Result<Refclock> {
    let driver = words.next()?;
    let mut parameters = words.next()?.split(':');
    let address = parameters.next().unwrap_or_default();
    let parameters: Vec<_> = parameters.collect();
    // The ids are taken first, since one is often PPS, which is also the name of an option.
    let stated_refid = words.value("refid");
    let lock = words.value("lock");
    let is_pulse = words.flag("pps");
    let keeps_tai = words.flag("tai");
    ensure!(
        !words.flag("local"),
        "tockd takes no pulse that only steadies the clock"
    );
    ensure!(
        words.number("rate")?.unwrap_or(1) == 1,
        "tockd takes one pulse a second"
    );
    ensure!(
        !keeps_tai || driver == "PHC",
        "tockd takes TAI only from a PTP clock"
    );

    let (signal, mut spec) = match driver {
        "SHM" if is_pulse => bail!("tockd takes no bare pulses from SHM; name the PPS device"),
        "SHM" => (Signal::Timecode, format!("shm:{address}")),
        "SOCK" if is_pulse => (Signal::Pulse, format!("sock:{address}")),
        "SOCK" => (Signal::Timecode, format!("sock:{address}")),
        "PPS" => (Signal::Pulse, address.into()),
        "PHC" if parameters.contains(&"extpps") => {
            let pin = parameters.iter().find_map(|one| one.strip_prefix("pin="));
            // Pin -1 means that chrony configures none, and reads channel 0.
            let pin = pin.filter(|pin| *pin != "-1");
            (Signal::Pulse, format!("{address}@{}", pin.unwrap_or("0")))
        }
        "PHC" if is_pulse => bail!("tockd takes a PTP clock's whole time, or a pulse on its pin"),
        "PHC" if keeps_tai => (Signal::Clock, format!("phc:{address}")),
        "PHC" => (Signal::Clock, format!("phc:{address},tai=0")),
        _ => bail!("tockd has no such driver"),
    };
    if parameters.contains(&"clear") {
        spec += ",edge=falling";
    }
    if let Some(width) = words.value("width").filter(|_| signal == Signal::Pulse) {
        spec += &format!(",width={width}");
    }
    let precision: Option<f64> = words.number("precision")?;
    let round_trip: Option<f64> = words.number("delay")?;
    words.ignore(&[], &REFCLOCK_TUNING);
    Ok(Refclock {
        origin: line.to_string(),
        // Without a refid, chrony names a clock by its driver and its place in the file.
        names: match stated_refid {
            Some(name) => vec![name.into()],
            None => vec![format!("{}{place}", &driver[..3])],
        },
        signal,
        spec,
        refid: stated_refid.and_then(refid),
        delay: words.number("offset")?,
        error: Some(precision.unwrap_or(0.0) + round_trip.unwrap_or(0.0) / 2.0),
        stratum: words.number("stratum")?.unwrap_or(0),
        lock: lock.map(Into::into),
        role: server::role(words),
    })
}
