//! Time from the edges of a WWVB module's output, in either polarity.
//!
//! The code has no parity. So a time is believed only when, over the last minutes, every second
//! of the frame backs it by a margin that errors at the measured rate would almost never give.

use std::collections::{BTreeMap, BTreeSet};

use super::message::{Context, Finding};
use super::trains::{Train, Trains};
use super::wwvb_frame::{self as frame, Symbol};
use crate::time::calendar::month_end;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp};

const WINDOW: i64 = 30 * 60;
const FALSE_LOCK_CHANCE: f64 = 1e-5;

#[derive(Clone, Copy, PartialEq)]
struct Lock {
    /// The steady second of the train's first edge.
    origin: i64,
    leap_warning: i8,
}

pub struct Wwvb {
    delay: f64,
    error: f64,
    trains: Trains,
    /// The train of carrier drops, as of its last edge, and the other edges since.
    on_time: Option<Train>,
    since_drop: Vec<Stamp<Raw>>,
    symbols: BTreeMap<i64, Symbol>,
    lock: Option<Lock>,
}

impl Wwvb {
    pub fn new(delay: f64, error: f64) -> Self {
        let trains = Trains::new(0.06, 30.0);
        Self {
            delay,
            error,
            trains,
            on_time: None,
            since_drop: Vec::new(),
            symbols: BTreeMap::new(),
            lock: None,
        }
    }

    pub fn problem(&self) -> Option<&'static str> {
        match (self.on_time, self.lock) {
            (None, _) => {
                Some("no steady signal yet; check the antenna, and that both edges are captured")
            }
            (_, None) => Some("collecting frames, which takes four minutes or more"),
            _ => None,
        }
    }

    pub fn edge(&mut self, at: Stamp<Raw>, context: &Context, findings: &mut Vec<Finding>) {
        let train = self.trains.add(at);
        match (train, self.on_time) {
            (Some(train), Some(last)) if train.id == last.id => {
                self.symbols.extend(
                    self.symbol_since(last.last)
                        .filter(|_| train.index == last.index + 1)
                        .map(|symbol| (last.index, symbol)),
                );
                self.symbols = self.symbols.split_off(&(train.index - WINDOW));
                self.on_time = Some(train);
                self.since_drop.clear();
                if train.index / 10 != last.index / 10 {
                    self.relock(context, findings);
                }
                findings.extend(self.sample(&train, context));
            }
            (Some(train), last) if self.outshines(&train, last, at) => {
                *self = Self {
                    on_time: Some(train),
                    trains: self.trains.clone(),
                    ..Self::new(self.delay, self.error)
                };
            }
            _ if self.since_drop.len() < 16 => self.since_drop.push(at),
            _ => {}
        }
    }

    /// The carrier drops every second, and returns at three different times.
    fn outshines(&self, train: &Train, current: Option<Train>, now: Stamp<Raw>) -> bool {
        let hits = train.hits_within(20, now);
        let lead = if current.is_some() { 6 } else { 2 };
        hits >= 14
            && self
                .trains
                .iter()
                .all(|other| other.id == train.id || other.hits_within(20, now) + lead <= hits)
    }

    /// From the total time that the carrier was low, so that a glitch does little harm.
    fn symbol_since(&self, drop: Stamp<Raw>) -> Option<Symbol> {
        let signs = [1.0, -1.0].into_iter().cycle();
        let low = self
            .since_drop
            .iter()
            .zip(signs)
            .map(|(edge, sign)| sign * edge.since(drop))
            .sum();
        Symbol::from_width(low).filter(|_| self.since_drop.len() % 2 == 1)
    }

    fn relock(&mut self, context: &Context, findings: &mut Vec<Finding>) {
        let origin_of = |&start: &i64| {
            let second =
                frame::decode(|position| self.symbols.get(&(start + position as i64)).copied())?;
            (second.unix >= context.earliest).then(|| context.scale.steady_second(second) - start)
        };
        let held = self.lock.and_then(|lock| self.test(lock.origin, context));
        let lock = held.or_else(|| {
            let origins: BTreeSet<_> = self.symbols.keys().filter_map(origin_of).collect();
            origins
                .into_iter()
                .find_map(|origin| self.test(origin, context))
        });
        if lock.map(|lock| lock.origin) != self.lock.map(|lock| lock.origin) {
            findings.push(Finding::Break);
        }
        self.lock = lock;
    }

    /// Each stored symbol from `from` on, with its place in the frame and what it should be.
    fn compare(
        &self,
        origin: i64,
        from: i64,
        context: &Context,
    ) -> impl Iterator<Item = (usize, Symbol, Symbol)> {
        let mut minute = (i64::MIN, [Symbol::Zero; 61]);
        self.symbols.range(from..).map(move |(index, &heard)| {
            let second = context.scale.second(origin + index);
            if minute.0 != second.unix / 60 {
                minute = (second.unix / 60, frame::encode(second.unix));
            }
            let position = second.clock()[2] as usize;
            (position, heard, minute.1[position])
        })
    }

    fn test(&self, origin: i64, context: &Context) -> Option<Lock> {
        // For an unpredictable second, `expected` is zero, so its margin is zeros less ones.
        let (mut margins, mut checked, mut wrong) = ([0; 61], 2.0, 1.0);
        for (position, heard, expected) in self.compare(origin, i64::MIN, context) {
            margins[position] += if heard == expected { 1 } else { -1 };
            if frame::is_predictable(position) {
                checked += 1.0;
                wrong += f64::from(heard != expected);
            }
        }
        let odds: f64 = wrong / (checked - wrong);
        let needed = ((FALSE_LOCK_CHANCE / 30.0).ln() / odds.ln())
            .ceil()
            .max(3.0) as i32;
        let is_backed =
            |position: usize| !frame::is_predictable(position) || margins[position] >= needed;
        let is_set = |position: usize| -margins[position] >= needed;
        let sign = if is_set(frame::UT1_AHEAD) && frame::UT1_LARGE.into_iter().any(is_set) {
            -1
        } else {
            1
        };
        let month_of = |index: &i64| month_end(context.scale.second(origin + index).unix);
        let is_one_month = self.symbols.keys().next().map(month_of)
            == self.symbols.keys().next_back().map(month_of);
        let leap_warning = if is_set(frame::LEAP_WARNING) && is_one_month {
            sign
        } else {
            0
        };
        (odds < 0.5 && (0..60).all(is_backed)).then_some(Lock {
            origin,
            leap_warning,
        })
    }

    fn sample(&self, train: &Train, context: &Context) -> Option<Finding> {
        let lock = self.lock?;
        let recent = self.compare(lock.origin, train.index - 10, context);
        let good = recent.filter(|(position, heard, expected)| {
            heard == expected || !frame::is_predictable(*position)
        });
        let sample = Sample::direct(
            train.last.plus(-self.delay),
            Stamp::from_parts(lock.origin + train.index, 0),
            self.error,
        );
        // Fades of a few seconds are usual, and are no reason to announce holdover.
        (good.count() >= 7).then_some(Finding::Sample(Sample {
            interval: 4.0,
            leap_warning: lock.leap_warning,
            ..sample
        }))
    }
}
