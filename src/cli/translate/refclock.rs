//! Reference clocks. The other daemons give a pulse a line of its own, which tockd joins to the
//! source that numbers it.

use crate::config::source::INTERRUPT_ERROR;

/// The least error, in seconds, that is believed of gpsd's serial time whatever the file claims.
const MIN_SERIAL_ERROR: f64 = 0.05;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Signal {
    /// It gives the whole time, and cannot number a pulse.
    #[default]
    Clock,
    /// It gives the whole time, and can number a pulse.
    Timecode,
    Pulse,
}

/// Durations are in seconds.
#[derive(Clone, Default)]
pub struct Refclock {
    /// The line that it came from.
    pub origin: String,
    /// What other lines call it.
    pub names: Vec<String>,
    pub signal: Signal,
    /// `KIND:ADDRESS` with any options, or for a pulse the value of `pps=` with any.
    pub spec: String,
    pub role: &'static str,
    pub refid: Option<String>,
    /// How late its samples or its pulses are stamped.
    pub delay: Option<f64>,
    pub error: Option<f64>,
    /// The stratum of the clock itself, which is one less than the server's.
    pub stratum: u8,
    /// The name of the clock that numbers this pulse.
    pub lock: Option<String>,
}

impl Refclock {
    /// The options that describe the signal that gives the time.
    fn options(&self) -> String {
        let is_serial_time = self.spec == "shm:0" || self.spec.contains(".clk.");
        let min_error = if is_serial_time {
            MIN_SERIAL_ERROR
        } else {
            INTERRUPT_ERROR
        };
        let options = [
            self.refid.as_ref().map(|refid| format!(",refid={refid}")),
            self.delay
                .filter(|&delay| delay != 0.0)
                .map(|delay| format!(",delay={delay}")),
            self.error
                .filter(|&error| error >= min_error)
                .map(|error| format!(",error={error}")),
            (self.stratum > 0).then(|| format!(",stratum={}", self.stratum.min(14) + 1)),
        ];
        options.into_iter().flatten().collect::<String>() + self.role
    }

    /// The one source that this timecode makes with the pulse that it numbers.
    fn joined_to(&self, pulse: &Self) -> String {
        let latency = self.delay.filter(|&delay| delay != 0.0);
        let latency = latency.map_or(String::new(), |delay| format!(",sentence_delay={delay}"));
        format!(
            "{},pps={}{latency}{}",
            self.spec,
            pulse.spec,
            pulse.options()
        )
    }
}

/// The sources that the clocks make, each with the line that it came from.
///
/// A pulse that names no timecode is left to the servers to number. If there are none, it takes the
/// first timecode, as the clock that the other daemon set from that would have numbered it.
pub fn sources(clocks: Vec<Refclock>, has_servers: bool) -> Vec<(String, String)> {
    let (mut pulses, mut others): (Vec<_>, Vec<_>) = clocks
        .into_iter()
        .partition(|clock| clock.signal == Signal::Pulse);
    pulses.sort_by_key(|pulse| pulse.role == ",watch");
    let mut sources = Vec::new();
    for pulse in pulses {
        let numbers_it = |clock: &Refclock| {
            let is_named = match &pulse.lock {
                Some(name) => clock.names.contains(name),
                None => !has_servers,
            };
            // A pulse that is only watched must not take a usable timecode with it.
            let is_spare = pulse.role != ",watch" || clock.role == ",watch";
            is_named && is_spare && clock.signal == Signal::Timecode
        };
        let spec = match others.iter().position(numbers_it) {
            Some(index) => others.remove(index).joined_to(&pulse),
            None => format!("pps:{}{}", pulse.spec, pulse.options()),
        };
        sources.push((pulse.origin, spec));
    }
    for clock in others {
        let spec = format!("{}{}", clock.spec, clock.options());
        sources.push((clock.origin, spec));
    }
    sources
}

/// A reference id as tockd takes it, which is up to four letters or digits.
pub fn refid(text: &str) -> Option<String> {
    let id: String = text
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .take(4)
        .collect();
    (!id.is_empty()).then_some(id)
}
