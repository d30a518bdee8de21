//! What a run has seen, shown as it goes and summed up at its end.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::stats::histogram::{self, Interval, Summary, percentile_curve};
use crate::text::duration;
use crate::time::nanos;

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub sent: u64,
    /// The replies that were valid, and had synchronised time.
    pub replies: u64,
    pub unsynchronised: u64,
    pub kisses: u64,
    pub invalid: u64,
    pub interleaved: u64,
}

/// Rates over about a second that ended `at` seconds into the run.
#[derive(Clone, Copy, Serialize)]
pub struct Stretch {
    pub at: f64,
    pub sent: f64,
    pub replies: f64,
}

/// The result of a run, which is also what `--json` prints. Durations are in seconds.
#[derive(Serialize)]
pub struct Outcome {
    pub server: SocketAddr,
    pub seconds: f64,
    #[serde(flatten)]
    pub counts: Counts,
    pub replies_per_second: f64,
    pub lost: u64,
    pub loss: f64,
    pub round_trip: Summary,
    /// The summary of the size of the server's offset from this host's clock.
    pub offset: Summary,
    pub mean_offset: f64,
    pub round_trip_percentiles: Vec<(f64, f64)>,
    pub offset_percentiles: Vec<(f64, f64)>,
    pub timeline: Vec<Stretch>,
}

pub struct Score {
    server: SocketAddr,
    started: Instant,
    /// How long requests were sent for.
    seconds: f64,
    pub counts: Counts,
    round_trip: Histogram<u64>,
    offset: Histogram<u64>,
    offset_sum: f64,
    timeline: Vec<Stretch>,
    /// When the last stretch ended, in seconds into the run, and the counts at that time.
    last_stretch_end: f64,
    last_stretch_counts: Counts,
    bar: ProgressBar,
}

impl Score {
    pub fn new(server: SocketAddr, seconds: f64) -> Self {
        let style = ProgressStyle::with_template("{bar:24} {pos}/{len} s  {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            server,
            started: Instant::now(),
            seconds,
            counts: Counts::default(),
            round_trip: histogram::new(),
            offset: histogram::new(),
            offset_sum: 0.0,
            timeline: Vec::new(),
            last_stretch_end: 0.0,
            last_stretch_counts: Counts::default(),
            bar: ProgressBar::new(seconds.ceil() as u64).with_style(style),
        }
    }

    /// Starts the clock, once set-up is over.
    pub fn begin(&mut self) {
        self.started = Instant::now();
    }

    pub fn elapsed(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Records the round-trip time and the offset of one exchange, in seconds.
    pub fn record_timing(&mut self, round_trip: f64, offset: f64) {
        self.round_trip
            .saturating_record(nanos(round_trip).max(0) as u64);
        self.offset.saturating_record(nanos(offset).unsigned_abs());
        self.offset_sum += offset;
    }

    pub fn show_progress(&mut self) {
        let now = self.elapsed();
        let then = self.last_stretch_end;
        let before = self.last_stretch_counts;
        if now.floor() > then.floor() {
            let rate = |count: u64| count as f64 / (now - then);
            let stretch = Stretch {
                at: now,
                sent: rate(self.counts.sent - before.sent),
                replies: rate(self.counts.replies - before.replies),
            };
            self.bar.set_position(now as u64);
            self.bar.set_message(format!(
                "{:.0} sent/s, {:.0} replies/s, {} invalid",
                stretch.sent, stretch.replies, self.counts.invalid
            ));
            self.timeline.push(stretch);
            self.last_stretch_end = now;
            self.last_stretch_counts = self.counts;
        }
    }

    pub fn stop_sending(&mut self) {
        self.seconds = self.elapsed();
        self.show_progress();
        self.bar.finish_and_clear();
    }

    pub fn finish(&self) -> Outcome {
        let Counts {
            sent,
            replies,
            unsynchronised,
            kisses,
            invalid,
            ..
        } = self.counts;
        let lost = sent.saturating_sub(replies + unsynchronised + kisses + invalid);
        Outcome {
            server: self.server,
            seconds: self.seconds,
            counts: self.counts,
            replies_per_second: replies as f64 / self.seconds,
            lost,
            loss: lost as f64 / sent.max(1) as f64,
            round_trip: Summary::of(&self.round_trip),
            offset: Summary::of(&self.offset),
            mean_offset: self.offset_sum / self.offset.len().max(1) as f64,
            round_trip_percentiles: percentile_curve(&self.round_trip),
            offset_percentiles: percentile_curve(&self.offset),
            timeline: self.timeline.clone(),
        }
    }

    pub fn intervals(&self) -> [Interval; 2] {
        let start = SystemTime::now() - self.started.elapsed();
        let length = Duration::from_secs_f64(self.seconds);
        [("round_trip", &self.round_trip), ("offset", &self.offset)].map(|(tag, histogram)| {
            Interval {
                tag,
                start,
                length,
                histogram: histogram.clone(),
            }
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts {
            sent,
            replies,
            unsynchronised,
            kisses,
            invalid,
            interleaved,
        } = self.counts;
        writeln!(
            f,
            "sent        {sent} to {} in {:.2} s, {:.0} a second",
            self.server,
            self.seconds,
            sent as f64 / self.seconds
        )?;
        writeln!(
            f,
            "replies     {replies}, {:.0} a second, {interleaved} interleaved",
            self.replies_per_second
        )?;
        writeln!(f, "lost        {} ({:.3}%)", self.lost, 100.0 * self.loss)?;
        writeln!(
            f,
            "refused     {invalid} invalid, {unsynchronised} unsynchronised, {kisses} kisses"
        )?;
        if self.round_trip.count > 0 {
            writeln!(f, "round trip  {}", self.round_trip)?;
            writeln!(
                f,
                "offset size {}; the mean offset is {}",
                self.offset,
                duration(self.mean_offset)
            )?;
        }
        Ok(())
    }
}
