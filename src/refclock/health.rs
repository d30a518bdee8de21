//! A GNSS receiver's health, gathered from whichever of its messages tell of it.

mod satellite;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::satellite::{Satellite, SatelliteId, System};
use crate::time::{Raw, Stamp};

/// The seconds after which a report that has not been repeated is forgotten.
const LIFETIME: f64 = 30.0;
/// The seconds for which spoofing is remembered, since a receiver may flag only its onset.
const SPOOFING_HOLD: f64 = 600.0;
/// The most lists of satellites that are kept, which bounds what a faulty receiver can cost.
const MAX_LISTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fix {
    None,
    /// Dead-reckoned, entered by hand or simulated.
    Estimated,
    Satellite,
}

/// The order is from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Antenna {
    Ok,
    Open,
    Short,
}

/// The state of a receiver's monitor for jamming or for spoofing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Interference {
    None,
    Warning,
    Critical,
}

/// Which of a receiver's lists of satellites a message replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SkyList {
    /// UBX has one list, which says which satellites are used.
    Ubx,
    /// NMEA has one for each system and signal.
    Nmea { system: Option<System>, signal: u8 },
}

/// One fact from a message. A state that the receiver calls unknown is no news.
#[derive(Clone, Debug, PartialEq)]
pub enum HealthNews {
    Fix(Fix),
    UsedCount(u32),
    UsedList(Vec<SatelliteId>),
    Sky(SkyList, Vec<Satellite>),
    Antenna(Antenna),
    Jamming(Interference),
    Spoofing(Interference),
}

/// What a receiver has lately said of itself. Field names are JSON keys, and `None` is unknown.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Health {
    pub fix: Option<Fix>,
    pub satellites_used: Option<u32>,
    pub satellites_seen: Option<u32>,
    /// The mean C/N0 of the satellites that are being tracked.
    pub signal_dbhz: Option<f64>,
    pub antenna: Option<Antenna>,
    pub jamming: Option<Interference>,
    pub spoofing: Option<Interference>,
    pub satellites: Vec<Satellite>,
}

impl Health {
    /// A line on the satellites and one on the antenna and interference, each if anything is known.
    pub fn describe(&self) -> Vec<String> {
        let state = |name: &str, value: &dyn std::fmt::Debug| {
            format!("{name} {}", format!("{value:?}").to_lowercase())
        };
        let sky = [
            self.fix.map(|fix| state("fix:", &fix)),
            self.satellites_used
                .map(|count| format!("{count} satellites used")),
            self.satellites_seen.map(|count| format!("{count} seen")),
            self.signal_dbhz
                .map(|signal| format!("mean signal {signal:.0} dBHz")),
        ];
        let radio = [
            self.antenna.map(|antenna| state("antenna:", &antenna)),
            self.jamming.map(|jamming| state("jamming:", &jamming)),
            self.spoofing.map(|spoofing| state("spoofing:", &spoofing)),
        ];
        let mut lines = Vec::new();
        for parts in [&sky[..], &radio[..]] {
            let known: Vec<_> = parts.iter().flatten().cloned().collect();
            if !known.is_empty() {
                lines.push(known.join(", "));
            }
        }
        lines
    }

    /// What the operator must see to.
    pub fn faults(&self) -> Vec<&'static str> {
        let mut faults = Vec::new();
        match self.antenna {
            Some(Antenna::Short) => faults.push("the antenna is shorted; check its cable"),
            Some(Antenna::Open) => faults.push(
                "the antenna draws no current; check its cable, or add passive_antenna if it \
                 needs none",
            ),
            Some(Antenna::Ok) | None => {}
        }
        if self.jamming > Some(Interference::None) {
            faults.push("the receiver reports jamming; look for interference near the antenna");
        }
        if self.spoofing > Some(Interference::None) {
            faults.push("the receiver reports spoofing; compare its time with other sources");
        }
        faults
    }
}

/// A value, and when it was last reported.
type Reported<T> = Option<(T, Stamp<Raw>)>;

fn within<T>(reported: &Reported<T>, lifetime: f64, now: Stamp<Raw>) -> Option<&T> {
    let (value, at) = reported.as_ref()?;
    (now.since(*at) < lifetime).then_some(value)
}

#[derive(Default)]
pub struct HealthWatch {
    /// A receiver calls a passive antenna open, because it draws no current.
    has_passive_antenna: bool,
    fix: Reported<Fix>,
    used_count: Reported<u32>,
    used_list: Reported<Vec<SatelliteId>>,
    lists: BTreeMap<SkyList, (Vec<Satellite>, Stamp<Raw>)>,
    /// It does not expire, because a u-blox in NMEA reports it only when it changes.
    antenna: Option<Antenna>,
    jamming: Reported<Interference>,
    spoofing: Reported<Interference>,
    last_spoofing_alert: Reported<Interference>,
}

impl HealthWatch {
    pub fn new(has_passive_antenna: bool) -> Self {
        Self {
            has_passive_antenna,
            ..Self::default()
        }
    }

    pub fn take(&mut self, news: Vec<HealthNews>, at: Stamp<Raw>) {
        for one in news {
            match one {
                HealthNews::Fix(fix) => self.fix = Some((fix, at)),
                HealthNews::UsedCount(count) => self.used_count = Some((count, at)),
                HealthNews::UsedList(list) => self.used_list = Some((list, at)),
                HealthNews::Sky(list, satellites) => {
                    self.lists.retain(|_, (_, old)| at.since(*old) < LIFETIME);
                    if self.lists.len() < MAX_LISTS || self.lists.contains_key(&list) {
                        self.lists.insert(list, (satellites, at));
                    }
                }
                HealthNews::Antenna(Antenna::Open) if self.has_passive_antenna => {
                    self.antenna = None;
                }
                HealthNews::Antenna(antenna) => self.antenna = Some(antenna),
                HealthNews::Jamming(state) => self.jamming = Some((state, at)),
                HealthNews::Spoofing(Interference::None) => {
                    self.spoofing = Some((Interference::None, at));
                }
                HealthNews::Spoofing(state) => self.last_spoofing_alert = Some((state, at)),
            }
        }
    }

    /// Returns `None` if the receiver has told nothing lately.
    pub fn report(&self, now: Stamp<Raw>) -> Option<Health> {
        let fix = within(&self.fix, LIFETIME, now).copied();
        let sky = self.sky(now);
        let satellites = sky.clone().unwrap_or_default();
        let signals: Vec<u32> = satellites
            .iter()
            .filter_map(|one| one.signal_dbhz)
            .collect();
        let total_signal: f64 = signals.iter().copied().map(f64::from).sum();
        // GGA's own count stops at 12 on many receivers, so the lists come first while they hold.
        let marked = satellites.iter().filter(|one| one.used).count() as u32;
        let stated = within(&self.used_count, LIFETIME, now).copied();
        let satellites_used = if marked > 0 && fix != Some(Fix::None) {
            Some(marked)
        } else {
            stated.or(sky.as_ref().map(|_| marked))
        };
        let spoofing_alert = within(&self.last_spoofing_alert, SPOOFING_HOLD, now);
        let health = Health {
            fix,
            satellites_used,
            satellites_seen: sky.map(|sky| sky.len() as u32),
            signal_dbhz: (!signals.is_empty()).then(|| total_signal / signals.len() as f64),
            antenna: self.antenna,
            jamming: within(&self.jamming, LIFETIME, now).copied(),
            spoofing: spoofing_alert
                .or(within(&self.spoofing, LIFETIME, now))
                .copied(),
            satellites,
        };
        (health != Health::default()).then_some(health)
    }

    /// The satellites in view. One that NMEA lists for several signals counts once.
    fn sky(&self, now: Stamp<Raw>) -> Option<Vec<Satellite>> {
        let is_fresh = |at: &Stamp<Raw>| now.since(*at) < LIFETIME;
        let mut lists = self
            .lists
            .iter()
            .filter(|(_, (_, at))| is_fresh(at))
            .peekable();
        if let (SkyList::Ubx, (satellites, _)) = lists.peek()? {
            return Some(satellites.clone());
        }
        let used = within(&self.used_list, LIFETIME, now);
        let mut by_id = BTreeMap::new();
        for satellite in lists.flat_map(|(_, (satellites, _))| satellites) {
            let merged = by_id.entry(satellite.id).or_insert(*satellite);
            merged.signal_dbhz = merged.signal_dbhz.max(satellite.signal_dbhz);
            merged.used = merged.signal_dbhz.is_some()
                && used.is_some_and(|used| used.contains(&satellite.id));
        }
        Some(by_id.into_values().collect())
    }
}
