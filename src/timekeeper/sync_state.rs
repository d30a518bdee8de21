//! The clock's hold on true time, and whether a new sample joins it or contests it.

use super::error_bound::{ErrorBound, MAX_FREQUENCY, TimeInterval};
use super::filter::Estimate;
use crate::config;
use crate::time::{Raw, Stamp};

/// How long a jump too small for a step must last before it is followed.
const SMALL_JUMP_WAIT: f64 = 30.0;

/// What the sources have agreed on.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub source: usize,
    pub estimate: Estimate,
    /// More than one source stands behind it.
    pub is_corroborated: bool,
    /// How far from it the sources reach that contradict it without being outvoted.
    pub dissent: f64,
    /// It comes from a clock that is not known to be UTC.
    pub is_arbitrary: bool,
}

/// Samples that contradict the clock. Either may be right, so the bound covers both.
#[derive(Clone, Copy)]
pub struct Dispute {
    pub since: Stamp<Raw>,
    pub last: Stamp<Raw>,
    pub offset: f64,
    radius: f64,
    pub reach: f64,
}

/// What a sample comes to.
pub enum Ruling {
    Unused,
    /// A jump is a change of fixed error, which the discipline must not take for drift.
    Joins {
        is_jump: bool,
    },
    /// The lock is void, and a new one is to start from this sample.
    Overthrows,
}

pub struct SyncState {
    pub error_bound: ErrorBound,
    pub verdict: Selection,
    /// Several sources have agreed with the clock since it was set.
    pub is_corroborated: bool,
    pub dispute: Option<Dispute>,
}

impl SyncState {
    pub fn new(fix: TimeInterval, verdict: Selection, settings: &config::Clock) -> Self {
        let error_bound = ErrorBound::new(fix, settings.tolerance_ppm * 1e-6);
        Self {
            error_bound,
            verdict,
            is_corroborated: verdict.is_corroborated,
            dispute: None,
        }
    }

    pub fn weigh(
        &mut self,
        fix: TimeInterval,
        verdict: Selection,
        needs_step: bool,
        is_expired: bool,
        settings: &config::Clock,
    ) -> Ruling {
        let is_same_source = self.verdict.source == verdict.source;
        if (self.verdict.is_arbitrary || verdict.is_arbitrary) && !is_same_source {
            return Ruling::Overthrows;
        }
        // A vague source can jump by a whole second and still overlap what it said a moment ago.
        let radii = [
            self.error_bound.radius_at(fix.at),
            self.verdict.estimate.radius,
        ];
        let has_leapt = needs_step
            && is_same_source
            && radii
                .iter()
                .all(|radius| (0.5..2.0).contains(&(radius / fix.radius)));
        if self.error_bound.admits(&fix) && !has_leapt {
            self.take_in(fix, verdict, is_expired)
        } else if self.concedes(&fix, &verdict, settings) {
            Ruling::Overthrows
        } else {
            Ruling::Unused
        }
    }

    /// For a sample that agrees with the clock.
    fn take_in(&mut self, fix: TimeInterval, verdict: Selection, is_expired: bool) -> Ruling {
        let (
            Estimate {
                sample,
                radius,
                offset,
                ..
            },
            last_radius,
        ) = (verdict.estimate, self.verdict.estimate.radius);
        self.dispute = None;
        self.is_corroborated |= verdict.is_corroborated;
        let is_worse_than_holdover =
            radius > 2.0 * last_radius && radius > self.error_bound.radius_at(fix.at);
        if is_worse_than_holdover && !is_expired {
            return Ruling::Unused;
        }
        // Nothing but its scatter bounds a direct sample, so one that surprises may be an outlier.
        let surprise = if sample.delay > 0.0 {
            0.0
        } else {
            self.error_bound.centre().offset_of(fix.at, fix.time).abs()
        };
        self.error_bound.update(TimeInterval {
            radius: radius + surprise,
            ..fix
        });
        self.verdict = verdict;
        // A much better or worse source has a different fixed error.
        Ruling::Joins {
            is_jump: !(0.1..10.0).contains(&(radius / last_radius))
                && offset.abs() > radius.min(last_radius),
        }
    }

    /// Records a sample that contradicts the clock, and says whether the clock should give way.
    fn concedes(
        &mut self,
        fix: &TimeInterval,
        verdict: &Selection,
        settings: &config::Clock,
    ) -> bool {
        let offset = self.error_bound.centre().offset_of(fix.at, fix.time);
        let mut dispute = Dispute {
            since: fix.at,
            last: fix.at,
            offset,
            radius: fix.radius,
            reach: offset.abs() + fix.radius,
        };
        if let Some(earlier) = self.dispute {
            dispute.reach = dispute.reach.max(earlier.reach);
            let leeway =
                earlier.radius + fix.radius + 2.0 * MAX_FREQUENCY * fix.at.since(earlier.last);
            if (offset - earlier.offset).abs() <= leeway {
                dispute.since = earlier.since;
            }
        }
        self.dispute = Some(dispute);
        let wait = if offset.abs() > settings.step.0 {
            settings.stepout.0
        } else {
            settings.stepout.0.min(SMALL_JUMP_WAIT)
        };
        let is_outvoted =
            verdict.is_corroborated && !self.is_corroborated && offset.abs() > settings.step.0;
        let is_bearable = offset.abs() <= settings.panic.0 || verdict.is_arbitrary;
        is_outvoted || (is_bearable && fix.at.since(dispute.since) >= wait)
    }
}
