//! The state of a synchronised clock, and the rules by which it accepts or ignores a new sample.
//!
//! A sample whose interval overlaps the clock's error bound is accepted. One that does not opens a
//! [`Dispute`], which corresponds to the SPIK state of RFC 5905 section 11.3: the clock ignores
//! such samples until they have persisted for the stepout, and then starts again from them.

use std::ops::Range;

use super::clock::MISSED_SAMPLES;
use super::error_bound::{ErrorBound, MAX_FREQUENCY, TimeInterval};
use super::filter::Estimate;
use super::vote::Trust;
use crate::config;
use crate::config::source::SourceId;
use crate::time::sample::SampleKind;
use crate::time::{Raw, Stamp};

/// The stepout, in seconds, for a jump below the step threshold. It is short because the jump will
/// only be slewed.
const SMALL_JUMP_STEPOUT: f64 = 30.0;
/// A clock that its source has backed for only this many seconds may have been set by the date that
/// a receiver gives at power-up. It gives way at the stepout, even beyond the panic threshold.
const PROBATION: f64 = 60.0;
/// If that was for under this many seconds, it gives way once it has been contradicted as long.
const BRIEF_BACKING: f64 = 20.0;
/// Two radii with a ratio in this range are of the same quality.
const SIMILAR_RADIUS_RATIO: Range<f64> = 0.5..2.0;
/// Two radii with a ratio outside this range come from different classes of source, such as a PPS
/// and a timecode, which have different systematic errors.
const SAME_CLASS_RADIUS_RATIO: Range<f64> = 0.1..10.0;

/// The result of source selection: the time on which the sources agree.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    /// The index of the selected source, NTP's system peer.
    pub source: SourceId,
    /// The selected source's estimate, combined with the other survivors'.
    pub estimate: Estimate,
    /// Whether there is more than one truechimer, and none of them contradicts the estimate.
    pub is_corroborated: bool,
    /// The highest trust among the sources that agree with the estimate.
    pub trust: Trust,
    /// The most that the served clock is off, in seconds, by any source that contradicts the
    /// estimate and has not been outvoted. It is zero if there is no such source.
    pub dissent_max_offset: f64,
    /// Whether the time is not known to be UTC, as with the local clock or an orphan leader.
    pub is_not_utc: bool,
}

/// A run of samples that contradict the clock. Either side may be right, so the root distance
/// covers both for as long as the dispute lasts.
#[derive(Clone, Copy)]
pub struct Dispute {
    /// When the samples began to agree on the present `offset`.
    pub first_at: Stamp<Raw>,
    pub last_at: Stamp<Raw>,
    /// The last sample's offset from the centre of the error bound, and its radius, in seconds.
    pub offset: f64,
    radius: f64,
    /// The greatest offset, in seconds, that any sample in the dispute allows true time to have.
    pub max_offset: f64,
}

impl Dispute {
    /// The seconds for which the samples have agreed on the present offset.
    fn duration(&self) -> f64 {
        self.last_at.since(self.first_at)
    }

    /// Whether this dispute's offset is the same as an earlier one's, given the samples' radii and
    /// that the oscillator and the measured frequency may each be off by the most possible.
    fn continues(&self, earlier: &Self) -> bool {
        let max_drift = 2.0 * MAX_FREQUENCY * self.last_at.since(earlier.last_at);
        (self.offset - earlier.offset).abs() <= earlier.radius + self.radius + max_drift
    }
}

/// What the clock knows, beyond its [`SyncState`], that bears on a new sample.
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// Following the sample would take a step rather than a slew.
    pub needs_step: bool,
    pub is_holdover_expired: bool,
    /// Whether the host's date is nearer to the clock's than to the sample's.
    pub does_host_back_clock: bool,
}

/// What the clock is to do with a sample.
#[derive(Clone, Copy, PartialEq)]
pub enum Judgement {
    Ignore,
    /// Use the sample, which continues the earlier ones.
    Accept,
    /// Use the sample, but its offset is a change of systematic error, which the discipline must
    /// not take for drift.
    AcceptAsJump,
    /// Discard the [`SyncState`], and start a new one from the sample.
    Resynchronise,
}

pub struct SyncState {
    pub error_bound: ErrorBound,
    /// The last selection that was accepted.
    pub selection: Selection,
    /// Whether several sources have agreed with the clock since it was set.
    pub is_corroborated: bool,
    /// The highest trust among the sources that have agreed with the clock since it was set.
    trust: Trust,
    pub dispute: Option<Dispute>,
    /// When the sample that set the clock was taken.
    set_at: Stamp<Raw>,
    /// When the sources that the clock follows will count as silent, and holdover begins.
    pub silent_from: Stamp<Raw>,
}

fn silent_from(estimate: &Estimate) -> Stamp<Raw> {
    let overdue = MISSED_SAMPLES * estimate.sample.interval;
    estimate.newest_at.plus(overdue)
}

impl SyncState {
    pub fn new(selection: Selection, settings: &config::Clock) -> Self {
        let tolerance = settings.tolerance_ppm * 1e-6;
        Self {
            error_bound: ErrorBound::new(selection.estimate.time_interval(), tolerance),
            selection,
            is_corroborated: selection.is_corroborated,
            trust: selection.trust,
            dispute: None,
            set_at: selection.estimate.sample.at,
            silent_from: silent_from(&selection.estimate),
        }
    }

    /// Notes that the sources are still heard. A server's clock filter may rightly go on choosing
    /// an old sample, so this does not wait for a new one to be accepted.
    pub fn note_heard(&mut self, selection: &Selection) {
        let estimate = &selection.estimate;
        let followed = &self.selection.estimate;
        let are_both_servers = estimate.sample.kind() == SampleKind::RoundTrip
            && followed.sample.kind() == SampleKind::RoundTrip;
        if are_both_servers && self.error_bound.overlaps(&estimate.time_interval()) {
            self.silent_from = self.silent_from.max(silent_from(estimate));
        }
    }

    /// The seconds for which a dispute must last before the clock gives way.
    pub fn stepout(dispute: &Dispute, settings: &config::Clock) -> f64 {
        if dispute.offset.abs() > settings.step.0 {
            settings.stepout.0
        } else {
            settings.stepout.0.min(SMALL_JUMP_STEPOUT)
        }
    }

    /// Whether the sources have been beyond the panic threshold for the whole stepout.
    pub fn is_in_panic(&self, settings: &config::Clock) -> bool {
        self.dispute.is_some_and(|dispute| {
            dispute.duration() >= settings.stepout.0 && dispute.offset.abs() > settings.panic.0
        })
    }

    /// Decides what to do with a new selection, and updates the error bound or the dispute with it.
    pub fn judge(
        &mut self,
        selection: Selection,
        circumstances: Circumstances,
        settings: &config::Clock,
    ) -> Judgement {
        let interval = selection.estimate.time_interval();
        let is_same_source = self.selection.source == selection.source;
        // A time that is not UTC cannot be compared with any other source's.
        if (self.selection.is_not_utc || selection.is_not_utc) && !is_same_source {
            return Judgement::Resynchronise;
        }
        // A coarse source can jump by a whole second and still overlap what it said a moment ago.
        // The sign of that is a step with no change of source or of quality to explain it.
        let has_source_jumped =
            circumstances.needs_step && is_same_source && self.has_similar_radius(&interval);
        if self.error_bound.overlaps(&interval) && !has_source_jumped {
            return self.judge_agreeing(selection, circumstances);
        }
        let dispute = self.extended_dispute(&interval);
        self.dispute = Some(dispute);
        if self.should_give_way(&dispute, &selection, circumstances, settings) {
            Judgement::Resynchronise
        } else {
            Judgement::Ignore
        }
    }

    /// Whether `interval` is about as wide as both the error bound and the last accepted sample.
    fn has_similar_radius(&self, interval: &TimeInterval) -> bool {
        let is_similar = |radius: f64| SIMILAR_RADIUS_RATIO.contains(&(radius / interval.radius));
        is_similar(self.error_bound.radius_at(interval.at))
            && is_similar(self.selection.estimate.radius)
    }

    /// Judges a sample that agrees with the clock, which ends any dispute.
    fn judge_agreeing(&mut self, selection: Selection, circumstances: Circumstances) -> Judgement {
        let estimate = selection.estimate;
        let interval = estimate.time_interval();
        let last_radius = self.selection.estimate.radius;
        self.dispute = None;
        self.is_corroborated |= selection.is_corroborated;
        self.trust = self.trust.max(selection.trust);

        let is_worse_than_holdover = interval.radius > SIMILAR_RADIUS_RATIO.end * last_radius
            && interval.radius > self.error_bound.radius_at(interval.at);
        if is_worse_than_holdover && !circumstances.is_holdover_expired {
            return Judgement::Ignore;
        }

        // A reference clock's radius is only statistical, so a sample that is far from the
        // prediction may be an outlier. Its interval is widened to cover the prediction too.
        let outlier_allowance = match estimate.sample.kind() {
            SampleKind::RoundTrip => 0.0,
            SampleKind::ReferenceClock => self.error_bound.offset_of(&interval).abs(),
        };
        let radius = interval.radius + outlier_allowance;
        self.error_bound.update(TimeInterval { radius, ..interval });
        self.selection = selection;
        self.silent_from = silent_from(&estimate);

        let is_same_class = SAME_CLASS_RADIUS_RATIO.contains(&(interval.radius / last_radius));
        if !is_same_class && estimate.offset.abs() > interval.radius.min(last_radius) {
            Judgement::AcceptAsJump
        } else {
            Judgement::Accept
        }
    }

    /// The dispute with one more contradicting sample. Its stepout restarts if the offset changed.
    fn extended_dispute(&self, interval: &TimeInterval) -> Dispute {
        let offset = self.error_bound.offset_of(interval);
        let mut dispute = Dispute {
            first_at: interval.at,
            last_at: interval.at,
            offset,
            radius: interval.radius,
            max_offset: offset.abs() + interval.radius,
        };
        if let Some(earlier) = self.dispute {
            dispute.max_offset = dispute.max_offset.max(earlier.max_offset);
            if dispute.continues(&earlier) {
                dispute.first_at = earlier.first_at;
            }
        }
        dispute
    }

    /// Whether the clock should abandon its own time for that of the samples that dispute it.
    fn should_give_way(
        &self,
        dispute: &Dispute,
        selection: &Selection,
        circumstances: Circumstances,
        settings: &config::Clock,
    ) -> bool {
        let exceeds_step = dispute.offset.abs() > settings.step.0;
        // Several sources outvote a clock that only one has set, with neither stepout nor panic.
        if exceeds_step && selection.is_corroborated && !self.is_corroborated {
            return true;
        }
        let backing = self.selection.estimate.sample.at.since(self.set_at);
        let is_correcting_itself = !self.is_corroborated
            && !circumstances.does_host_back_clock
            && selection.source == self.selection.source
            && selection.estimate.sample.kind() == SampleKind::ReferenceClock;
        let is_date_wrong = is_correcting_itself && dispute.offset.abs() > settings.panic.0;
        if is_date_wrong && backing < BRIEF_BACKING && dispute.duration() >= BRIEF_BACKING {
            return true;
        }
        let may_follow = dispute.offset.abs() <= settings.panic.0
            || (is_date_wrong && backing < PROBATION)
            || selection.is_corroborated
            || selection.is_not_utc;
        match (self.trust, selection.trust) {
            (Trust::Plain, Trust::Authenticated) => may_follow,
            // Whoever can forge plain servers can also silence the authenticated ones.
            (Trust::Authenticated, Trust::Plain) => false,
            _ => may_follow && dispute.duration() >= Self::stepout(dispute, settings),
        }
    }
}
