//! Decides which sources are outvoted, so that the error bound need not cover them.
//!
//! A source is outvoted only by a majority that contradicts it. One whose interval is wide enough
//! to agree with both sides is a voter, but votes for neither. A vote counts only if it rests on a
//! sample from after the disagreement began, since after a pause of this machine every older sample
//! is wrong by the same amount. So a source that is right is never outvoted unless over half of the
//! voters are wrong.

use std::collections::BTreeMap;

use super::filter::STAGES;
use super::select::Candidate;
use crate::config::source::SourceId;
use crate::time::{Raw, Stamp};

/// A conflict ends when the two agree by samples that are at most this many times wider than those
/// that showed it. Wider ones, as under congestion, would agree even if nothing had changed.
const AS_SHARP_RATIO: f64 = 1.25;

/// How hard a source's samples are to forge. The order is from easiest to hardest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// A server that anyone on the path can impersonate.
    Plain,
    /// A reference clock; and any source, if the operator has all count alike.
    Local,
    /// A server or peer with NTS or a symmetric key.
    Authenticated,
}

/// Two sources whose correctness intervals have been seen not to overlap.
#[derive(Clone, Copy)]
struct Conflict {
    /// When the sample that first showed it was taken.
    began: Stamp<Raw>,
    last_seen: Stamp<Raw>,
    /// Whether each of the two has shown it by a sample from after it began. The order is `pair`'s.
    is_confirmed_by: [bool; 2],
    /// The difference of the two offsets and the sum of the two radii when it was last seen.
    difference: f64,
    radii: f64,
}

/// The conflicts among the candidates. They are remembered, because an interval widens with age
/// until it overlaps again, which shows nothing.
#[derive(Default)]
pub struct Conflicts {
    by_pair: BTreeMap<(SourceId, SourceId), Conflict>,
    /// When the newest conflict was found.
    pub newest: Option<Stamp<Raw>>,
}

fn pair(a: &Candidate, b: &Candidate) -> (SourceId, SourceId) {
    (a.source.min(b.source), a.source.max(b.source))
}

/// The place of `voter` in its pair with `other`.
fn place(voter: &Candidate, other: &Candidate) -> usize {
    usize::from(voter.source > other.source)
}

impl Conflict {
    fn note_vote(&mut self, voter: &Candidate, other: &Candidate) {
        let by_best = voter.estimate.sample.at >= self.began && !voter.agrees_without_ageing(other);
        let by_newest = voter.estimate.newest_at >= self.began && voter.newest_contradicts(other);
        if by_best || by_newest {
            self.is_confirmed_by[place(voter, other)] = true;
        }
    }
}

/// The conflict between `a` and `b` as it stands now, given what it was before.
fn renewed(
    earlier: Option<Conflict>,
    a: &Candidate,
    b: &Candidate,
    now: Stamp<Raw>,
) -> Option<Conflict> {
    let mut conflict = if a.overlaps(b) {
        earlier.filter(|conflict| !has_ended(conflict, a, b, now))?
    } else {
        let newest_sample = a.estimate.newest_at.max(b.estimate.newest_at);
        Conflict {
            began: earlier.map_or(newest_sample, |conflict| conflict.began),
            last_seen: now,
            is_confirmed_by: earlier.map_or([false; 2], |one| one.is_confirmed_by),
            difference: (a.estimate.offset - b.estimate.offset).abs(),
            radii: a.voting_radius() + b.voting_radius(),
        }
    };
    conflict.note_vote(a, b);
    conflict.note_vote(b, a);
    Some(conflict)
}

impl Conflicts {
    pub fn update(&mut self, candidates: &[Candidate], now: Stamp<Raw>) {
        let mut by_pair = BTreeMap::new();
        for (index, a) in candidates.iter().enumerate() {
            for b in &candidates[..index] {
                let earlier = self.by_pair.get(&pair(a, b)).copied();
                let Some(conflict) = renewed(earlier, a, b, now) else {
                    continue;
                };
                by_pair.insert(pair(a, b), conflict);
                if earlier.is_none() {
                    self.newest = Some(now);
                }
            }
        }
        self.by_pair = by_pair;
    }

    pub fn exists(&self, a: &Candidate, b: &Candidate) -> bool {
        self.by_pair.contains_key(&pair(a, b))
    }

    /// Whether `candidate` contradicts any of `others`. If not, it cannot tell the sides apart.
    pub fn takes_a_side(&self, candidate: &Candidate, others: &[Candidate]) -> bool {
        others.iter().any(|other| self.exists(candidate, other))
    }

    /// Whether `voter` contradicts `accused` by a sample from after their conflict began.
    fn votes_against(&self, voter: &Candidate, accused: &Candidate) -> bool {
        self.by_pair
            .get(&pair(voter, accused))
            .is_some_and(|conflict| conflict.is_confirmed_by[place(voter, accused)])
    }

    /// Whether `candidate` has yet to confirm its conflict with one of `others`.
    pub fn is_stale(&self, candidate: &Candidate, others: &[Candidate]) -> bool {
        others
            .iter()
            .any(|other| self.exists(candidate, other) && !self.votes_against(candidate, other))
    }

    /// Where an authenticated server votes, the plain ones cannot outvote it, and the authenticated
    /// ones and the reference clocks can outvote them. Plain servers may break a tie against a
    /// reference clock.
    pub fn is_outvoted(&self, accused: &Candidate, voters: &[Candidate]) -> bool {
        let mut all = Ballots::default();
        let mut trusted = Ballots::default();
        for voter in voters {
            let is_against = self.votes_against(voter, accused);
            all.add(is_against);
            if voter.trust != Trust::Plain {
                trusted.add(is_against);
            }
        }
        if !has_authenticated(voters) {
            return all.is_majority();
        }
        match accused.trust {
            Trust::Plain => trusted.is_majority() || all.is_majority(),
            Trust::Local => trusted.is_majority() || (trusted.is_half() && all.is_majority()),
            Trust::Authenticated => trusted.is_majority(),
        }
    }
}

pub fn has_authenticated(candidates: &[Candidate]) -> bool {
    candidates
        .iter()
        .any(|one| one.trust == Trust::Authenticated)
}

/// Whether two sources whose intervals now overlap have truly come to agree.
fn has_ended(conflict: &Conflict, a: &Candidate, b: &Candidate, now: Stamp<Raw>) -> bool {
    let radii = a.voting_radius() + b.voting_radius();
    let is_sharp = radii <= (AS_SHARP_RATIO * conflict.radii).max(conflict.difference / 2.0);
    // A path that has become longer for good never gives such samples again.
    let longer_interval = a.estimate.sample.interval.max(b.estimate.sample.interval);
    let is_old = now.since(conflict.last_seen) > STAGES as f64 * longer_interval;
    a.agrees_without_ageing(b) && (is_sharp || is_old)
}

#[derive(Default)]
struct Ballots {
    voters: usize,
    against: usize,
}

impl Ballots {
    fn add(&mut self, is_against: bool) {
        self.voters += 1;
        self.against += usize::from(is_against);
    }

    fn is_majority(&self) -> bool {
        2 * self.against > self.voters
    }

    fn is_half(&self) -> bool {
        2 * self.against == self.voters
    }
}
