//! A status as text for a terminal.

use std::fmt;

use super::status::{Counts, Status};
use crate::text::{duration, printable};
use crate::time::calendar::{Second, date_of};
use crate::timekeeper::report::{SourceReport, name_of};
use crate::xdp::mode::XdpMode;

const BAR_WIDTH: u64 = 40;

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = self.clock_lines();
        for alarm in &self.report.alarms {
            lines.push(format!("ALARM       {}", alarm.text));
        }
        lines.push(String::new());
        lines.extend(source_table(&self.report.sources));
        lines.push(String::new());
        lines.extend(self.traffic_lines());
        // A line may hold text from a receiver or a peer, which must not drive the terminal.
        for line in lines {
            writeln!(f, "{}", printable(line.trim_end()))?;
        }
        Ok(())
    }
}

impl Status {
    fn clock_lines(&self) -> Vec<String> {
        let clock = &self.report.clock;
        let mut lines = vec![clock.summary.clone()];
        if clock.synchronised {
            let time = Second::plain(clock.unix_time as i64);
            lines.push(format!(
                "time        {time}, stratum {}, reference {}",
                clock.stratum, clock.reference_id
            ));
            lines.push(format!(
                "accuracy    offset {}, jitter {}, error bound {}",
                duration(clock.offset),
                duration(clock.jitter),
                duration(clock.bound)
            ));
            if let Some(likely_error) = clock.likely_error {
                lines.push(format!(
                    "            likely error {}",
                    duration(likely_error)
                ));
            }
            lines.push(format!("frequency   {:+.3} ppm", clock.frequency_ppm));
        }
        let allan: Vec<_> = clock
            .allan_deviation
            .iter()
            .step_by(2)
            .take(3)
            .map(|(tau, deviation)| format!("{deviation:.1e} at {tau} s"))
            .collect();
        lines.push(format!(
            "Allan dev.  {}",
            if allan.is_empty() {
                "too few samples yet".into()
            } else {
                allan.join(", ")
            }
        ));
        if let Some(midnight) = clock.next_leap {
            let day = date_of(midnight.saturating_sub(1));
            lines.push(format!("leap second at the end of {day}"));
        }
        lines
    }

    fn traffic_lines(&self) -> Vec<String> {
        let traffic = &self.traffic;
        let mut lines = vec![format!(
            "replies     {}, {:.0} a second, to about {} clients in the last hour",
            traffic.replies, traffic.replies_per_second, traffic.clients
        )];
        let groups = [
            ("outcomes", &traffic.outcomes),
            ("paths", &traffic.paths),
            ("versions", &traffic.versions),
            ("stamps", &traffic.stamps),
            ("features", &traffic.features),
        ];
        for (title, counts) in groups {
            if let Some(listing) = listing(counts) {
                lines.push(format!("{title:12}{listing}"));
            }
        }
        for interface in &self.interfaces {
            lines.push(if interface.mode == XdpMode::Sockets.name() {
                format!("{:11} UDP sockets in place of AF_XDP", interface.name)
            } else {
                format!(
                    "{:11} AF_XDP in {} mode, queues: {}, dropped: {}",
                    interface.name, interface.mode, interface.queues, interface.dropped
                )
            });
            if let Some(reason) = &interface.reason {
                lines.push(format!("{:11} {reason}", ""));
            }
        }
        if let Some(nts) = &self.nts {
            lines.push(format!(
                "NTS         {} key exchanges, certificate ends {}",
                nts.key_exchanges,
                date_of(nts.certificate_expires)
            ));
        }
        if traffic.latency.count > 0 {
            lines.push(format!("latency     {}", traffic.latency));
        }
        lines
    }

    /// The recent latencies, one row to each doubling.
    pub fn latency_bars(&self) -> String {
        let mut rows = std::collections::BTreeMap::<i32, u64>::new();
        for (top, count) in &self.traffic.recent_latency.bins {
            // The margin keeps a bin that ends on a power of two in that power's row.
            let exponent = ((top * 1e9).log2() - 0.01).ceil() as i32;
            *rows.entry(exponent).or_default() += count;
        }
        let most = rows.values().copied().max().unwrap_or(1).max(1);
        let row = |(exponent, count): (i32, u64)| {
            let bar = "#".repeat(count.saturating_mul(BAR_WIDTH).div_ceil(most) as usize);
            format!(
                "  to {:>9}  {bar} {count}\n",
                duration(2f64.powi(exponent) / 1e9)
            )
        };
        rows.into_iter().map(row).collect()
    }
}

/// The counters that are not zero, on one line, or `None` if they all are.
fn listing(counts: &Counts) -> Option<String> {
    let parts: Vec<_> = counts
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(name, count)| format!("{name}: {count}"))
        .collect();
    (!parts.is_empty()).then(|| parts.join(", "))
}

/// Seconds in four characters at most.
fn brief(seconds: f64) -> String {
    match seconds {
        ..9999.5 => format!("{seconds:.0}"),
        _ => format!("{:.0}h", seconds / 3600.0),
    }
}

/// Each source has its title on one line and its figures on the next, which fills 80 columns.
fn source_table(sources: &[SourceReport]) -> Vec<String> {
    let row = |verdict: &str, reach: &str, figures: [&str; 7]| {
        let [stratum, poll, age, offset, delay, jitter, bound] = figures;
        format!(
            "  {verdict:11} {reach:>5} {stratum:>3} {poll:>5} {age:>5} \
             {offset:>10} {delay:>10} {jitter:>10} {bound:>10}"
        )
    };
    let headings = ["st", "poll", "age", "offset", "delay", "jitter", "bound"];
    let mut lines = vec![row("verdict", "reach", headings)];
    for source in sources {
        lines.push(match &source.authentication {
            Some(method) => format!("{}, secured by {method}", source.title()),
            None => source.title(),
        });
        let figures = source.last.as_ref().map(|last| {
            [
                last.stratum.to_string(),
                brief(last.interval),
                brief(last.age),
                duration(last.offset),
                duration(last.delay),
                duration(last.jitter),
                duration(last.bound),
            ]
        });
        lines.push(row(
            &name_of(source.status),
            &format!("{}/8", source.reach.count_ones()),
            figures.unwrap_or_default().each_ref().map(String::as_str),
        ));
        if let Some(width) = source.pulse_width {
            let width = duration(width);
            lines.push(format!("  both edges are seen; the pulse is {width} wide"));
        }
        if let Some(edges) = &source.pulse_edges {
            lines.push(format!("  {edges}"));
        }
        if let Some(health) = &source.receiver {
            lines.extend(health.describe().iter().map(|line| format!("  {line}")));
        }
        if let Some(problem) = &source.problem {
            lines.push(format!("  {problem}"));
        }
    }
    lines
}
