//! Who may vote: regular sources first, then backups, then an orphan leader.

use super::clock::Clock;
use super::report::{SelectStatus, State};
use super::select::{self, Candidate};
use super::source::Source;
use super::sync_state::Selection;
use crate::config::Orphan;
use crate::config::source::{Kind, Role};
use crate::time::{Raw, Stamp};

/// At start-up, how long the first source waits for enough others to check it.
const QUORUM_WAIT: f64 = 8.0;

pub enum Outcome {
    Agreed(Selection),
    /// No majority. The sources reach this far from the served clock.
    Split(f64),
    /// This server leads the orphans, at this stratum.
    Lead(u8),
    Silence,
}

pub struct Selector {
    orphan: Orphan,
    /// When a regular source was last fit, or else when we started.
    regular_seen: Option<Stamp<Raw>>,
    first_candidate: Option<Stamp<Raw>>,
}

impl Selector {
    pub fn new(orphan: Orphan) -> Self {
        Self {
            orphan,
            regular_seen: None,
            first_candidate: None,
        }
    }

    /// Also gives each source its standing.
    pub fn hold(&mut self, sources: &mut [Source], clock: &Clock, now: Stamp<Raw>) -> Outcome {
        let yardstick = clock.yardstick(now);
        let has_real_source = sources
            .iter()
            .any(|source| source.spec.kind != Kind::Local && source.spec.role != Role::Watched);
        // The host's clock is a worse guess than holdover.
        let is_holding = clock.state(now).is_synchronised()
            && clock.verdict().is_some_and(|verdict| !verdict.is_arbitrary);
        let (mut regular, mut backups, mut orphans, mut voters) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        for (index, source) in sources.iter_mut().enumerate() {
            let is_last_resort = source.spec.kind == Kind::Local && has_real_source;
            let is_backup = source.spec.role == Role::Backup || is_last_resort;
            voters += usize::from(
                !is_backup
                    && source.spec.role != Role::Watched
                    && source.spec.kind != Kind::Passive,
            );
            let Some(estimate) = source.estimate(&yardstick, now) else {
                source.standing = SelectStatus::Waiting;
                continue;
            };
            let candidate = Candidate {
                source: index,
                was_false: source.standing == SelectStatus::Falseticker,
                is_preferred: source.spec.role == Role::Preferred,
                estimate,
            };
            let peer_variables = estimate.sample.peer_variables;
            source.standing = SelectStatus::Standby;
            match self.orphan.stratum {
                _ if source.spec.role == Role::Watched => source.standing = SelectStatus::Watched,
                Some(stratum) if source.spec.is_network() && peer_variables.stratum >= stratum => {
                    orphans.extend(
                        (peer_variables.stratum == stratum && peer_variables.outranks_us)
                            .then_some(candidate),
                    );
                }
                _ if is_last_resort && is_holding => {}
                _ if is_backup => backups.push(candidate),
                _ => regular.push(candidate),
            }
        }

        let regular_seen = *self.regular_seen.get_or_insert(now);
        if !regular.is_empty() {
            self.regular_seen = Some(now);
            let waited = now.since(*self.first_candidate.get_or_insert(now));
            let lacks_quorum = clock.state(now) == State::Acquiring
                && 2 * regular.len() <= voters
                && waited < QUORUM_WAIT;
            return if lacks_quorum {
                Outcome::Silence
            } else {
                count(&regular, sources, clock, false)
            };
        }
        if voters > 0 && now.since(regular_seen) < self.orphan.wait.0 {
            return Outcome::Silence;
        }
        if !backups.is_empty() {
            return count(&backups, sources, clock, false);
        }
        match orphans
            .into_iter()
            .min_by_key(|candidate| candidate.estimate.sample.peer_variables.reference_id)
        {
            Some(leader) => count(&[leader], sources, clock, true),
            None => self.orphan.stratum.map_or(Outcome::Silence, Outcome::Lead),
        }
    }
}

fn count(
    candidates: &[Candidate],
    sources: &mut [Source],
    clock: &Clock,
    is_orphan: bool,
) -> Outcome {
    let truechimers = select::intersect(candidates);
    let mut mark = |group: &[Candidate], standing| {
        group
            .iter()
            .for_each(|one| sources[one.source].standing = standing)
    };
    mark(candidates, SelectStatus::Falseticker);
    mark(&truechimers, SelectStatus::Agrees);
    let survivors = select::cluster(
        truechimers.clone(),
        clock.verdict().map(|verdict| verdict.source),
    );
    mark(&survivors, SelectStatus::Combined);
    let Some(peer) = survivors.first() else {
        return Outcome::Split(
            candidates
                .iter()
                .map(|one| one.estimate.offset.abs() + one.estimate.distance)
                .fold(0.0, f64::max),
        );
    };
    mark(&[*peer], SelectStatus::Selected);
    let dissent = select::dissent(&peer.estimate, &truechimers);
    Outcome::Agreed(Selection {
        source: peer.source,
        estimate: select::combine(&peer.estimate, &survivors),
        is_corroborated: truechimers.len() > 1 && dissent == 0.0,
        dissent,
        is_arbitrary: is_orphan || sources[peer.source].spec.kind == Kind::Local,
    })
}
