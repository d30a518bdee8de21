//! The decoder for a WWVB module: it gets the time from the edges of the module's output, in
//! either polarity.
//!
//! It finds the pulse train of the carrier's drops, which are on time, and reads each second's
//! symbol from how long the carrier stays low. The code has no parity, so one frame only suggests a
//! time. That time is believed once the frames of the last minutes back it, at every position, by a
//! margin that errors at the measured rate would almost never give.

pub mod frame;

use std::collections::{BTreeMap, BTreeSet};

use self::frame::Symbol;
use super::decoder::{Decoder, DecoderStatus};
use super::message::{CalendarContext, DecoderEvent};
use super::pulse_train::{PulseTrain, PulseTrains};
use crate::time::calendar::month_end;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp};

/// The seconds by which an edge may be out of phase. Modules jitter by tens of milliseconds.
const PHASE_TOLERANCE: f64 = 0.06;
/// The seconds without an edge after which a pulse train is given up. It outlasts most fades.
const TRAIN_TIMEOUT: f64 = 30.0;
/// The train of carrier drops must have at least 14 edges in the last 20 seconds.
const TRAIN_WINDOW: u32 = 20;
const MIN_TRAIN_EDGES: u32 = 14;
/// The edges by which that train must lead every other: at first, and to displace one in use.
const FIRST_TRAIN_LEAD: u32 = 2;
const TAKEOVER_LEAD: u32 = 6;
/// The most edges that are kept between two carrier drops.
const MAX_EDGES_IN_SYMBOL: usize = 16;

/// The seconds for which received symbols are kept.
const SYMBOL_HISTORY: i64 = 30 * 60;
/// The seconds between checks of the lock against all the symbols that are kept.
const LOCK_CHECK_INTERVAL: i64 = 10;
/// The accepted chance of locking to a wrong time. It is shared among the bits that give the time,
/// of which there are about 30.
const FALSE_LOCK_CHANCE: f64 = 1e-5;
const TIME_BITS: f64 = 30.0;
/// The least margin at each position, and so the fewest frames, however clean the signal.
const MIN_MARGIN: f64 = 3.0;
/// The odds of a wrong symbol at which no lock is possible: one symbol in three.
const MAX_ERROR_ODDS: f64 = 0.5;

/// An edge gives a sample only if 7 of the last 10 seconds' symbols were right. This stops the
/// samples during a fade, when the edges may be noise.
const SAMPLE_WINDOW: i64 = 10;
const MIN_GOOD_SYMBOLS: usize = 7;
/// The interval that samples declare, in seconds. They come every second, but fades of a few
/// seconds are usual, and are no reason to announce holdover.
const SAMPLE_INTERVAL: f64 = 4.0;

/// A time that the received symbols confirm.
#[derive(Clone, Copy, PartialEq)]
struct Lock {
    /// The steady second of the train's first edge. Edge n begins second `origin + n`.
    origin: i64,
    /// The sign of an announced leap second, or zero for none.
    leap_warning: i8,
}

/// A received symbol, compared with the one that a candidate time predicts.
struct SymbolCheck {
    /// The symbol's position in its frame.
    position: usize,
    /// At an unpredictable position, the prediction is a zero.
    is_as_predicted: bool,
}

/// The evidence of all the received symbols for one candidate time.
struct Tally {
    /// For each position, the symbols that were as predicted less those that were not.
    margins: [i32; frame::POSITIONS],
    /// The odds that a symbol at a predictable position is not as predicted.
    error_odds: f64,
}

impl Tally {
    fn new(checks: impl Iterator<Item = SymbolCheck>) -> Self {
        let mut margins = [0; frame::POSITIONS];
        // Each count starts at one (Laplace's rule of succession), so the odds are never zero.
        let mut right = 1.0;
        let mut wrong = 1.0;
        for check in checks {
            margins[check.position] += if check.is_as_predicted { 1 } else { -1 };
            if !frame::is_predictable(check.position) {
                continue;
            }
            if check.is_as_predicted {
                right += 1.0;
            } else {
                wrong += 1.0;
            }
        }
        Self {
            margins,
            error_odds: wrong / right,
        }
    }

    /// The margin that settles a bit, by a sequential probability ratio test: the chance that
    /// errors give the wrong value a margin of n is the error odds to the power n.
    fn required_margin(&self) -> i32 {
        let margin = (FALSE_LOCK_CHANCE / TIME_BITS).ln() / self.error_odds.ln();
        margin.ceil().max(MIN_MARGIN) as i32
    }

    fn confirms_time(&self) -> bool {
        let required_margin = self.required_margin();
        let mut predictable = (0..frame::LEAP_SECOND).filter(|&at| frame::is_predictable(at));
        self.error_odds < MAX_ERROR_ODDS
            && predictable.all(|position| self.margins[position] >= required_margin)
    }

    /// Whether the bit at an unpredictable position is settled as a one.
    fn is_set(&self, position: usize) -> bool {
        -self.margins[position] >= self.required_margin()
    }

    /// The sign of an announced leap second, or zero for none. WWVB does not send the sign, but a
    /// second is deleted only when UT1 is well ahead of UTC.
    fn leap_warning(&self) -> i8 {
        let is_ut1_well_ahead = self.is_set(frame::UT1_PLUS)
            && (self.is_set(frame::UT1_800_MS) || self.is_set(frame::UT1_400_MS));
        if !self.is_set(frame::LEAP_WARNING) {
            0
        } else if is_ut1_well_ahead {
            -1
        } else {
            1
        }
    }
}

pub struct Wwvb {
    delay: f64,
    error: f64,
    trains: PulseTrains,
    /// The train of carrier drops, as of its last edge.
    drops: Option<PulseTrain>,
    edges_since_drop: Vec<Stamp<Raw>>,
    /// The received symbols, by the index in `drops` of the edge that began each.
    symbols: BTreeMap<i64, Symbol>,
    lock: Option<Lock>,
}

impl Decoder for Wwvb {
    fn status(&self, _: Stamp<Raw>) -> DecoderStatus {
        let problem = if self.drops.is_none() {
            Some("no steady signal yet; check the antenna, and that both edges are captured")
        } else if self.lock.is_none() {
            Some("collecting frames, which takes four minutes or more")
        } else {
            None
        };
        DecoderStatus {
            problem: problem.map(Into::into),
            ..DecoderStatus::default()
        }
    }

    fn pulse(&mut self, at: Stamp<Raw>, context: &CalendarContext, events: &mut Vec<DecoderEvent>) {
        if let Some(train) = self.trains.add(at) {
            if let Some(previous) = self.drops
                && previous.id == train.id
            {
                self.carrier_dropped(previous, train, context, events);
                return;
            }
            if self.is_train_of_drops(&train, at) {
                self.restart_with(train);
                return;
            }
        }
        if self.edges_since_drop.len() < MAX_EDGES_IN_SYMBOL {
            self.edges_since_drop.push(at);
        }
    }
}

impl Wwvb {
    /// `delay` is how late the module's edges are, from propagation and the module's own lag, and
    /// `error` is the most that an edge can be off after that is allowed for. Both are in seconds.
    pub fn new(delay: f64, error: f64) -> Self {
        Self {
            delay,
            error,
            trains: PulseTrains::new(PHASE_TOLERANCE, TRAIN_TIMEOUT),
            drops: None,
            edges_since_drop: Vec::new(),
            symbols: BTreeMap::new(),
            lock: None,
        }
    }

    /// The carrier drops at the same phase of every second, but returns at one of three. So the
    /// drops make the one train that has clearly more edges than any other.
    fn is_train_of_drops(&self, train: &PulseTrain, now: Stamp<Raw>) -> bool {
        let edges = train.edges_within(TRAIN_WINDOW, now);
        let lead = if self.drops.is_some() {
            TAKEOVER_LEAD
        } else {
            FIRST_TRAIN_LEAD
        };
        let mut others = self.trains.iter().filter(|other| other.id != train.id);
        edges >= MIN_TRAIN_EDGES
            && others.all(|other| other.edges_within(TRAIN_WINDOW, now) + lead <= edges)
    }

    fn restart_with(&mut self, drops: PulseTrain) {
        self.drops = Some(drops);
        self.edges_since_drop.clear();
        self.symbols.clear();
        self.lock = None;
    }

    /// Handles an on-time edge, given the train of drops without it and with it.
    fn carrier_dropped(
        &mut self,
        previous: PulseTrain,
        drops: PulseTrain,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        if drops.last_index == previous.last_index + 1
            && let Some(symbol) = self.symbol_since(previous.last_edge)
        {
            self.symbols.insert(previous.last_index, symbol);
        }
        self.symbols = self.symbols.split_off(&(drops.last_index - SYMBOL_HISTORY));
        self.drops = Some(drops);
        self.edges_since_drop.clear();

        if drops.last_index / LOCK_CHECK_INTERVAL != previous.last_index / LOCK_CHECK_INTERVAL {
            let lock = self.find_lock(context);
            if lock.map(|lock| lock.origin) != self.lock.map(|lock| lock.origin) {
                events.push(DecoderEvent::Discontinuity);
            }
            self.lock = lock;
        }
        events.extend(self.sample(&drops, context));
    }

    /// The symbol that began at `drop`. It is read from the total time that the carrier was low, so
    /// that a glitch does little harm.
    fn symbol_since(&self, drop: Stamp<Raw>) -> Option<Symbol> {
        // The edges alternate between rises and falls, and must begin and end with a rise.
        if self.edges_since_drop.len().is_multiple_of(2) {
            return None;
        }
        let mut time_low = 0.0;
        for (edge, sign) in self
            .edges_since_drop
            .iter()
            .zip([1.0, -1.0].into_iter().cycle())
        {
            time_low += sign * edge.since(drop);
        }
        Symbol::from_width(time_low)
    }

    /// Keeps the present lock if the symbols still confirm it. Otherwise tries each time that some
    /// received frame suggests.
    fn find_lock(&self, context: &CalendarContext) -> Option<Lock> {
        if let Some(lock) = self.lock
            && let Some(confirmed) = self.confirm(lock.origin, context)
        {
            return Some(confirmed);
        }
        let starts = self.symbols.keys();
        let origins: BTreeSet<_> = starts
            .filter_map(|&start| self.origin_from_frame(start, context))
            .collect();
        origins
            .into_iter()
            .find_map(|origin| self.confirm(origin, context))
    }

    /// The train's origin, if a frame with a plausible date begins at the edge with index `start`.
    fn origin_from_frame(&self, start: i64, context: &CalendarContext) -> Option<i64> {
        let symbol_at = |position| self.symbols.get(&(start + position as i64)).copied();
        let second = frame::decode(symbol_at)?;
        (second.unix >= context.earliest).then(|| context.scale.steady_second(second) - start)
    }

    /// The lock with this origin, if the received symbols confirm it.
    fn confirm(&self, origin: i64, context: &CalendarContext) -> Option<Lock> {
        let tally = Tally::new(self.check_symbols(origin, i64::MIN, context));
        if !tally.confirms_time() {
            return None;
        }
        // A warning that was received last month is for a leap second that is already past.
        let month_of = |index: &i64| month_end(context.scale.second(origin + index).unix);
        let first_month = self.symbols.keys().next().map(month_of);
        let last_month = self.symbols.keys().next_back().map(month_of);
        let leap_warning = if first_month == last_month {
            tally.leap_warning()
        } else {
            0
        };
        Some(Lock {
            origin,
            leap_warning,
        })
    }

    /// Compares each received symbol, from `first_index` on, with what this origin predicts.
    fn check_symbols(
        &self,
        origin: i64,
        first_index: i64,
        context: &CalendarContext,
    ) -> impl Iterator<Item = SymbolCheck> {
        let mut predicted_minute = None;
        let mut predicted = [Symbol::Zero; frame::POSITIONS];
        self.symbols
            .range(first_index..)
            .map(move |(index, &received)| {
                let second = context.scale.second(origin + index);
                let minute = Some(second.unix / 60);
                if predicted_minute != minute {
                    predicted_minute = minute;
                    predicted = frame::encode(second.unix);
                }
                let position = second.time_of_day().second as usize;
                SymbolCheck {
                    position,
                    is_as_predicted: received == predicted[position],
                }
            })
    }

    /// The sample for the last carrier drop, if there is a lock and the signal is good.
    fn sample(&self, drops: &PulseTrain, context: &CalendarContext) -> Option<DecoderEvent> {
        let lock = self.lock?;
        let good_symbols = self
            .check_symbols(lock.origin, drops.last_index - SAMPLE_WINDOW, context)
            .filter(|check| check.is_as_predicted || !frame::is_predictable(check.position))
            .count();
        if good_symbols < MIN_GOOD_SYMBOLS {
            return None;
        }
        let at = drops.last_edge.plus(-self.delay);
        let time = Stamp::from_parts(lock.origin + drops.last_index, 0);
        Some(DecoderEvent::Sample(Sample {
            interval: SAMPLE_INTERVAL,
            leap_warning: lock.leap_warning,
            ..Sample::from_reference_clock(at, time, self.error)
        }))
    }
}
