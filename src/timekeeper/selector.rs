//! Decides which sources are candidates for selection: the regular sources if any is fit, else the
//! backups, else the leader of the orphans. `select` then chooses among them.

use super::clock::Clock;
use super::report::{SelectStatus, State};
use super::select::{self, Candidate};
use super::source::Source;
use super::sync_state::Selection;
use crate::config::Orphan;
use crate::config::source::{Role, SourceId};
use crate::time::{Raw, Stamp};

/// At start-up, the first fit source waits up to this many seconds for enough others to check it.
const QUORUM_WAIT: f64 = 8.0;

/// The result of one round of selection.
pub enum Outcome {
    Agreed(Selection),
    /// The candidates disagree. By their account the served clock is off by up to `max_offset`.
    NoMajority {
        max_offset: f64,
    },
    /// No source is usable, and this server leads the orphans at `stratum`.
    OrphanLeader {
        stratum: u8,
    },
    /// No source is fit, or those that are must still wait their turn.
    NoCandidates,
}

/// The fit sources, in the order in which they get their turn.
#[derive(Default)]
struct Tiers {
    regular: Vec<Candidate>,
    backups: Vec<Candidate>,
    /// The servers at the orphan stratum that outrank this one.
    orphans: Vec<Candidate>,
    /// How many regular sources are configured, fit or not.
    expected: usize,
}

pub struct Selector {
    orphan: Orphan,
    /// When a regular source was last fit, or else when selection first ran.
    regular_last_fit: Option<Stamp<Raw>>,
    regular_first_fit: Option<Stamp<Raw>>,
}

impl Selector {
    pub fn new(orphan: Orphan) -> Self {
        Self {
            orphan,
            regular_last_fit: None,
            regular_first_fit: None,
        }
    }

    /// Runs one round of selection, and sets each source's status.
    pub fn select(&mut self, sources: &mut [Source], clock: &Clock, now: Stamp<Raw>) -> Outcome {
        let tiers = self.sort_into_tiers(sources, clock, now);
        let regular_last_fit = *self.regular_last_fit.get_or_insert(now);
        if !tiers.regular.is_empty() {
            self.regular_last_fit = Some(now);
            let waited = now.since(*self.regular_first_fit.get_or_insert(now));
            let has_quorum = 2 * tiers.regular.len() > tiers.expected;
            if clock.state(now) == State::Acquiring && !has_quorum && waited < QUORUM_WAIT {
                return Outcome::NoCandidates;
            }
            return select_among(&tiers.regular, sources, clock);
        }
        if tiers.expected > 0 && now.since(regular_last_fit) < self.orphan.wait.0 {
            return Outcome::NoCandidates;
        }
        if !tiers.backups.is_empty() {
            return select_among(&tiers.backups, sources, clock);
        }
        self.select_orphan(&tiers.orphans, sources, clock)
    }

    fn sort_into_tiers(&self, sources: &mut [Source], clock: &Clock, now: Stamp<Raw>) -> Tiers {
        let baseline = clock.baseline(now);
        let has_utc_source = sources.iter().any(|source| {
            !source.spec.kind.is_undisciplined() && source.spec.role != Role::Watched
        });
        let clock_knows_utc = clock.state(now).is_synchronised()
            && clock
                .selection()
                .is_some_and(|selection| !selection.is_not_utc);

        let mut tiers = Tiers::default();
        for (id, source) in SourceId::enumerate(sources) {
            let role = source.spec.role;
            let is_last_resort = source.spec.kind.is_undisciplined() && has_utc_source;
            let is_backup = role == Role::Backup || is_last_resort;
            if !is_backup && role != Role::Watched && !source.spec.kind.is_passive_peer() {
                tiers.expected += 1;
            }
            let Some(estimate) = source.fit_estimate(&baseline, now) else {
                source.status = SelectStatus::Waiting;
                continue;
            };
            if role == Role::Watched {
                source.status = SelectStatus::Watched;
                continue;
            }
            let candidate = Candidate {
                source: id,
                was_falseticker: source.is_falseticker(),
                is_preferred: role == Role::Preferred,
                estimate,
            };
            source.status = SelectStatus::Standby;
            let peer = estimate.sample.peer_variables;
            if let Some(orphan_stratum) = self.orphan.stratum
                && source.spec.kind.is_network()
                && peer.stratum >= orphan_stratum
            {
                // A server at a higher stratum than the orphans' may be following this one.
                if peer.stratum == orphan_stratum && peer.outranks_us {
                    tiers.orphans.push(candidate);
                }
            } else if is_last_resort && clock_knows_utc {
                // The undisciplined host clock is a worse guess than holdover.
            } else if is_backup {
                tiers.backups.push(candidate);
            } else {
                tiers.regular.push(candidate);
            }
        }
        tiers
    }

    /// Follows the orphan with the lowest reference id, or takes the lead if none outranks us.
    fn select_orphan(
        &self,
        orphans: &[Candidate],
        sources: &mut [Source],
        clock: &Clock,
    ) -> Outcome {
        let leader = orphans
            .iter()
            .min_by_key(|orphan| orphan.estimate.sample.peer_variables.reference_id);
        let Some(leader) = leader else {
            return match self.orphan.stratum {
                Some(stratum) => Outcome::OrphanLeader { stratum },
                None => Outcome::NoCandidates,
            };
        };
        let mut outcome = select_among(&[*leader], sources, clock);
        if let Outcome::Agreed(selection) = &mut outcome {
            selection.is_not_utc = true;
        }
        outcome
    }
}

/// The source that the clock follows, or last followed.
pub fn system_peer(clock: &Clock) -> Option<SourceId> {
    Some(clock.selection()?.source)
}

/// Runs intersection, clustering and combining. Each stage that a source passes raises its status.
fn select_among(candidates: &[Candidate], sources: &mut [Source], clock: &Clock) -> Outcome {
    let truechimers = select::intersect(candidates);
    let survivors = select::cluster(truechimers.clone(), system_peer(clock));
    set_status(sources, candidates, SelectStatus::Falseticker);
    set_status(sources, &truechimers, SelectStatus::Agrees);
    set_status(sources, &survivors, SelectStatus::Combined);
    let Some(peer) = survivors.first() else {
        let max_offset = candidates
            .iter()
            .map(|candidate| candidate.estimate.offset.abs() + candidate.estimate.distance)
            .fold(0.0, f64::max);
        return Outcome::NoMajority { max_offset };
    };
    let peer_source = &mut sources[peer.source.index()];
    peer_source.status = SelectStatus::Selected;
    let dissent = select::dissent(&peer.estimate, &truechimers);
    Outcome::Agreed(Selection {
        source: peer.source,
        estimate: select::combine(&peer.estimate, &survivors),
        is_corroborated: truechimers.len() > 1 && dissent == 0.0,
        dissent_max_offset: dissent,
        is_not_utc: peer_source.spec.kind.is_undisciplined(),
    })
}

fn set_status(sources: &mut [Source], group: &[Candidate], status: SelectStatus) {
    for candidate in group {
        sources[candidate.source.index()].status = status;
    }
}
