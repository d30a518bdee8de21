//! Feeds every source's samples to the bank, and keeps a state in it for each source's offset.
//!
//! The filters learn only how the sources differ from one another. So every sample sharpens the
//! phase and frequency by its own quality, and none can pull the clock towards its fixed error.
//! Which source's time is served is a separate choice, made by `channel::share_out`.

use super::bank::Bank;
use super::channel::{self, Channel, Miss, OutlierRun};
use super::filter::{COLOUR, FREQUENCY, OFFSETS, PHASE};
use super::holdover::History;
use crate::time::calendar::DAY;
use crate::time::{Line, Raw, Stamp};
use crate::timekeeper::discipline::{Measurement, Observation};

/// The most sources that steer. The cost of a sample grows with the square of their number.
const MAX_CHANNELS: usize = 12;
/// A source's offset is forgotten after this many seconds without a sample.
const CHANNEL_LIFETIME: f64 = DAY as f64;
/// The most seconds by which a sample may be older than one that has been used.
const MAX_LATENESS: f64 = 16.0;
/// A sample this many standard deviations from its prediction is an outlier.
const OUTLIER_SIGMAS: f64 = 4.0;
/// An estimate that is this many standard deviations from an earlier one's prediction is suspect.
const SURPRISE_SIGMAS: f64 = 3.0;
/// A run of outliers is no chance once it has this many, or two that are `LASTING_RUN` seconds
/// apart.
const LONG_RUN: u32 = 4;
const LASTING_RUN: f64 = 32.0;
/// After this many seconds without a sample, a miss is likelier a change of frequency than a
/// glitch.
const LONG_GAP: f64 = 60.0;
/// Another source shows that the clock has not moved if it would have seen the move at this many
/// standard deviations, no more than `WITNESS_LEAD` seconds before the first outlier.
const WITNESS_SIGMAS: f64 = 3.0;
const WITNESS_LEAD: f64 = 2.0;
/// Two servers' misses are of the same move if their ratio is within this.
const SAME_MISS_RATIO: f64 = 3.0;
/// A new source becomes the origin of the offsets if the phase's variance is this many times its
/// noise. The estimate is the same either way, but rounding would swamp a small difference of two
/// large variances.
const NEW_ORIGIN_RATIO: f64 = 100.0;

/// What an outlier is put down to.
enum Cause {
    /// It may be a glitch, so it is left out for now.
    Undecided,
    /// The source's own offset has changed, as with a new route.
    SourceMoved,
    /// The oscillator has not done what was predicted.
    ClockMoved,
}

#[derive(Clone)]
pub struct Tracker {
    pub bank: Bank,
    pub history: History,
    channels: Vec<Channel>,
    /// How far the time to serve is ahead of the bank's line, in seconds.
    served_offset: f64,
    /// When a sample last corrected the filters.
    pub last_used: Stamp<Raw>,
    /// The last move of the clock that was put down to its phase alone.
    last_phase_jump: Option<Miss>,
}

impl Tracker {
    pub fn new() -> Self {
        Self {
            bank: Bank::new(),
            history: History::default(),
            channels: Vec::new(),
            served_offset: 0.0,
            last_used: Stamp::default(),
            last_phase_jump: None,
        }
    }

    pub fn served_line(&self) -> Line {
        let line = self.bank.line;
        Line {
            time: line.time.plus(self.served_offset),
            ..line
        }
    }

    /// Forgets the phase and every learned offset, and keeps the frequency with this much more
    /// variance.
    pub fn restart(&mut self, measurement: Measurement, added_frequency_variance: f64) {
        while !self.channels.is_empty() {
            self.remove_channel(0);
        }
        self.bank.shift(0.0, 0.0);
        for filter in self.bank.filters() {
            filter.scale(PHASE, 0.0);
            filter.add_noise(&[(FREQUENCY, 1.0)], added_frequency_variance);
        }
        self.bank.line.at = measurement.at;
        self.bank.line.time = measurement.time;
        self.history = History::default();
        self.served_offset = 0.0;
        self.last_used = measurement.at;
        self.last_phase_jump = None;
    }

    /// Whether no source that is remembered has samples over `ratio` times steadier than these.
    pub fn is_among_steadiest(&self, observation: &Observation, ratio: f64) -> bool {
        let limit = (observation.typical_deviation / ratio).powi(2);
        self.channels.iter().all(|one| one.typical_noise >= limit)
    }

    /// Whether `later` is further from this tracker's prediction than chance would explain.
    pub fn is_surprised_by(&self, later: &Line) -> bool {
        let elapsed = later.at.since(self.bank.line.at);
        let variance = self.bank.variance(&[(PHASE, 1.0), (FREQUENCY, elapsed)])
            + self.bank.wander_variance(elapsed);
        self.bank.phase_of(later.at, later.time).abs() > SURPRISE_SIGMAS * variance.sqrt()
    }

    /// Takes a sample, and says whether it was used.
    pub fn observe(&mut self, observation: Observation) -> bool {
        let at = observation.measurement.at;
        if self.channels.is_empty() {
            // Nothing is known but the frequency, so the filters can start wherever the samples do.
            self.bank.line.time = self.bank.line.time_at(at);
            self.bank.line.at = at;
        } else if self.bank.line.at.since(at) > MAX_LATENESS {
            return false;
        }
        let walks: Vec<_> = self.channels.iter().map(Channel::offset_walk).collect();
        self.bank.predict(at, &walks);
        let is_used = match self.channels.iter().position(|one| one.suits(&observation)) {
            Some(index) => self.update_channel(index, observation),
            None => self.add_channel(observation),
        };
        let is_forgotten = |one: &Channel| at.since(one.latest.measurement.at) > CHANNEL_LIFETIME;
        if let Some(index) = self.channels.iter().position(is_forgotten) {
            self.remove_channel(index);
        }
        self.choose_served_time();
        is_used
    }

    /// The states that a sample measures. It may be a little older than the filters.
    fn measured_states(&self, index: usize) -> [(usize, f64); 4] {
        let channel = &self.channels[index];
        let lead = channel.latest.measurement.at.since(self.bank.line.at);
        let colour = if channel.is_network() { 0.0 } else { 1.0 };
        [
            (PHASE, 1.0),
            (FREQUENCY, lead),
            (COLOUR, colour),
            (OFFSETS + index, 1.0),
        ]
    }

    fn measured_phase(&self, index: usize) -> f64 {
        let Measurement { at, time, .. } = self.channels[index].latest.measurement;
        self.bank.phase_of(at, time)
    }

    fn add_channel(&mut self, observation: Observation) -> bool {
        if self.channels.len() == MAX_CHANNELS {
            let Some(index) = self.channel_to_replace(&observation) else {
                return false;
            };
            self.remove_channel(index);
        }
        let index = self.channels.len();
        self.channels.push(Channel::new(observation));
        for filter in self.bank.filters() {
            filter.push_state();
        }
        let phase_variance = self.bank.variance(&[(PHASE, 1.0)]);
        if index == 0 || phase_variance > NEW_ORIGIN_RATIO * self.channels[index].noise() {
            self.move_origin_to(index);
        } else {
            self.learn_offset_afresh(index);
        }
        true
    }

    /// One that is silent and has no share, or else the worst, if the newcomer is clearly better.
    fn channel_to_replace(&self, newcomer: &Observation) -> Option<usize> {
        let now = newcomer.measurement.at;
        let is_unused = |one: &Channel| !one.is_live(now) && one.weight == 0.0;
        let error_of = |index: &usize| self.channels[*index].latest.fixed_error;
        let worst = (0..self.channels.len()).max_by(|a, b| error_of(a).total_cmp(&error_of(b)));
        let is_any_live = self.channels.iter().any(|one| one.is_live(now));
        let worst = worst.filter(|index| {
            error_of(index) > 2.0 * newcomer.fixed_error || !is_any_live || newcomer.is_system_peer
        });
        self.channels.iter().position(is_unused).or(worst)
    }

    fn remove_channel(&mut self, index: usize) {
        self.channels.remove(index);
        for filter in self.bank.filters() {
            filter.remove_state(OFFSETS + index);
        }
    }

    /// Sets a source's offset to whatever its latest sample differs from the clock by.
    fn learn_offset_afresh(&mut self, index: usize) {
        let [clock_states @ .., (offset, _)] = self.measured_states(index);
        let phase = self.measured_phase(index);
        let noise = self.channels[index].noise();
        for filter in self.bank.filters() {
            filter.scale(offset, 0.0);
            filter.state[offset] = phase;
            for (state, factor) in clock_states {
                filter.add_multiple(offset, state, -factor);
            }
            filter.add_noise(&[(offset, 1.0)], noise);
        }
        self.channels[index].outliers = None;
    }

    /// Makes the phase that of a new source, the last one, and the other offsets relative to it.
    fn move_origin_to(&mut self, index: usize) {
        let [clock_states @ .., _] = self.measured_states(index);
        let phase = self.measured_phase(index);
        let noise = self.channels[index].noise();
        let others = OFFSETS..OFFSETS + index;
        let mut noise_shares = vec![(PHASE, 1.0)];
        noise_shares.extend(others.clone().map(|offset| (offset, -1.0)));
        for filter in self.bank.filters() {
            for offset in others.clone() {
                for (state, factor) in clock_states {
                    filter.add_multiple(offset, state, factor);
                }
                filter.state[offset] -= phase;
            }
            filter.scale(PHASE, 0.0);
            filter.state[PHASE] = phase;
            for (state, factor) in &clock_states[1..] {
                filter.add_multiple(PHASE, *state, -factor);
            }
            filter.add_noise(&noise_shares, noise);
        }
        self.bank.recentre(self.bank.line.at);
        self.history = History::default();
        self.last_used = self.bank.line.at;
    }

    fn update_channel(&mut self, index: usize, observation: Observation) -> bool {
        let earlier_path = self.channels[index].latest.path_delay;
        self.channels[index].take(observation);
        // A path whose least delay changes can change its asymmetry by up to half as much.
        if let Some((earlier, now)) = earlier_path.zip(observation.path_delay)
            && earlier != now
        {
            for filter in self.bank.filters() {
                filter.add_noise(&[(OFFSETS + index, 1.0)], ((now - earlier) / 2.0).powi(2));
            }
        }

        let states = self.measured_states(index);
        let noise = self.channels[index].noise();
        let miss = Miss {
            at: observation.measurement.at,
            size: self.measured_phase(index) - self.bank.mean(&states),
        };
        let deviation = (self.bank.variance(&states) + noise).sqrt();
        if miss.size.abs() <= OUTLIER_SIGMAS * deviation {
            self.channels[index].last_inlier = Some(Miss {
                size: deviation,
                ..miss
            });
        } else {
            let run = self.channels[index].count_outlier(miss);
            self.channels[index].learn_noise(miss.size.powi(2));
            match self.cause_of(index, run) {
                Cause::Undecided => return false,
                Cause::SourceMoved => {
                    self.learn_offset_afresh(index);
                    return true;
                }
                Cause::ClockMoved => self.admit_clock_move(index, run),
            }
        }
        self.bank
            .correct(&states, self.measured_phase(index), noise);
        self.last_used = self.bank.line.at;
        self.channels[index].outliers = None;
        if self.channels[index].is_network() {
            let residual = self.measured_phase(index) - self.bank.mean(&states);
            let squared_error = residual.powi(2) + self.bank.variance(&states);
            self.channels[index].learn_noise(squared_error);
        }
        true
    }

    fn cause_of(&self, index: usize, run: OutlierRun) -> Cause {
        let channel = &self.channels[index];
        let others = || {
            let all = self.channels.iter().enumerate();
            all.filter_map(move |(place, other)| (place != index).then_some(other))
        };
        let is_lasting = run.count >= LONG_RUN || run.last.at.since(run.first.at) >= LASTING_RUN;
        let saw_no_move = |test: Miss| {
            run.first.at.since(test.at) <= WITNESS_LEAD
                && WITNESS_SIGMAS * test.size < run.last.size.abs()
        };
        let is_contradicted = others().any(|other| other.last_inlier.is_some_and(saw_no_move));
        let is_spare = channel.weight == 0.0 && !channel.is_network();
        if is_contradicted || (is_spare && !channel.latest.is_system_peer) {
            return if is_lasting {
                Cause::SourceMoved
            } else {
                Cause::Undecided
            };
        }
        // At a long poll, waiting for a run would leave a change of frequency to grow for an hour.
        let saw_same_move = |other: &Channel| {
            let ratio = other
                .outliers
                .map_or(0.0, |own| run.last.size / own.last.size);
            other.is_network() && (SAME_MISS_RATIO.recip()..SAME_MISS_RATIO).contains(&ratio)
        };
        let is_confirmed = channel.is_network() && others().any(saw_same_move);
        let has_no_witness = channel.latest.measurement.interval >= LONG_GAP
            && !others().any(|other| other.is_live(run.last.at));
        if is_lasting || is_confirmed || has_no_witness {
            Cause::ClockMoved
        } else {
            Cause::Undecided
        }
    }

    /// Widens the covariance by enough to explain the outliers. The frequency is blamed only on
    /// evidence, since a few late pulses would otherwise throw the clock further than they were
    /// late.
    fn admit_clock_move(&mut self, index: usize, run: OutlierRun) {
        let size = run.last.size;
        let noise = self.channels[index].noise();
        let growth = size - run.first.size;
        let gap = run.last.at.since(self.last_used);
        let earlier_jump = self.last_phase_jump.take().filter(|earlier| {
            earlier.size * size > 0.0 && run.last.at.since(earlier.at) < LONG_GAP
        });
        let frequency_change = if gap >= LONG_GAP {
            Some(size / gap)
        } else if growth.powi(2) > 2.0 * OUTLIER_SIGMAS.powi(2) * noise {
            Some(growth / run.last.at.since(run.first.at).max(1.0))
        } else {
            earlier_jump.map(|earlier| size / run.last.at.since(earlier.at).max(1.0))
        };
        if frequency_change.is_some() {
            let states = self.measured_states(index);
            self.bank.score(&states, self.measured_phase(index), noise);
        } else {
            self.last_phase_jump = Some(run.last);
            self.history.shift(size);
        }
        let frequency_change = frequency_change.unwrap_or(0.0);
        for filter in self.bank.filters() {
            // Mostly the two change together; the rest allows for a change part way through.
            filter.add_noise(&[(PHASE, size), (FREQUENCY, frequency_change)], 1.0);
            filter.add_noise(&[(PHASE, size)], 0.1);
            filter.add_noise(&[(FREQUENCY, frequency_change)], 0.1);
        }
        for channel in &mut self.channels {
            channel.outliers = None;
        }
    }

    fn choose_served_time(&mut self) {
        let count = self.channels.len();
        let mut variances = vec![0.0; count];
        if count > 1 {
            for (index, variance) in variances.iter_mut().enumerate() {
                *variance = self.bank.variance(&[(PHASE, 1.0), (OFFSETS + index, 1.0)]);
            }
        }
        // The oscillator's own drift is common to all, and is no reason to prefer one.
        let common = variances.iter().copied().fold(f64::MAX, f64::min);
        for (variance, channel) in variances.iter_mut().zip(&self.channels) {
            *variance += channel.latest.fixed_error.powi(2) - common;
            *variance = variance.max(channel.latest.fixed_error.powi(2));
        }
        channel::share_out(&mut self.channels, &variances, self.bank.line.at);
        self.served_offset = self.bank.mean(&self.served_offsets());
    }

    fn served_offsets(&self) -> Vec<(usize, f64)> {
        let weights = self.channels.iter().map(|channel| channel.weight);
        (OFFSETS..).zip(weights).collect()
    }

    /// The standard deviation of the served line's error at `now`, with the sources' fixed errors.
    pub fn likely_error(&self, now: Stamp<Raw>) -> Option<f64> {
        if self.channels.is_empty() {
            return None;
        }
        let elapsed = now.since(self.bank.line.at);
        let mut states = self.served_offsets();
        states.extend([(PHASE, 1.0), (FREQUENCY, elapsed)]);
        let mut variance = self.bank.variance(&states) + self.bank.wander_variance(elapsed);
        for channel in &self.channels {
            variance += (channel.weight * channel.latest.fixed_error).powi(2);
        }
        Some(variance.sqrt())
    }
}
