//! Decides which sources are candidates for selection: the regular sources if any is fit, else the
//! backups, else the leader of the orphans. `choice` then chooses among them.

use super::clock::Clock;
use super::report::{SelectStatus, State};
use super::select::Candidate;
use super::source::{Source, SteeringRole};
use super::sync_state::Selection;
use super::vote::{self, Conflicts, Trust};
use crate::config::source::{Authentication, Role, SourceId};
use crate::config::{Orphan, Settings};
use crate::time::{Raw, Stamp};

mod choice;

/// At start-up, the first fit source waits up to this many seconds for enough others to check it.
const QUORUM_WAIT: f64 = 8.0;

/// The result of one round of selection.
pub enum Outcome {
    Agreed(Selection),
    /// The candidates disagree. The error bound must be widened by `max_offset` to cover them.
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
    /// Whether any of those is authenticated, and so not to be outrun by plain servers.
    expects_authenticated: bool,
}

pub struct Selector {
    orphan: Orphan,
    trusts_authenticated: bool,
    step_threshold: f64,
    conflicts: Conflicts,
    /// When a regular source was last fit, or else when selection first ran.
    regular_last_fit: Option<Stamp<Raw>>,
    regular_first_fit: Option<Stamp<Raw>>,
}

impl Selector {
    pub fn new(settings: &Settings) -> Self {
        Self {
            orphan: settings.orphan.clone(),
            trusts_authenticated: settings.clock.trust_authenticated,
            step_threshold: settings.clock.step.0,
            conflicts: Conflicts::default(),
            regular_last_fit: None,
            regular_first_fit: None,
        }
    }

    /// When the newest disagreement between two sources was found.
    pub fn newest_conflict(&self) -> Option<Stamp<Raw>> {
        self.conflicts.newest
    }

    /// Runs one round of selection, and sets each source's status. Bare pulses take part with
    /// `pulse_trust`, or not at all if that is `None`.
    pub fn select(
        &mut self,
        sources: &mut [Source],
        pulse_trust: Option<Trust>,
        clock: &Clock,
        now: Stamp<Raw>,
    ) -> Outcome {
        let tiers = self.sort_into_tiers(sources, pulse_trust, clock, now);
        let regular_last_fit = *self.regular_last_fit.get_or_insert(now);
        if !tiers.regular.is_empty() {
            self.regular_last_fit = Some(now);
            let waited = now.since(*self.regular_first_fit.get_or_insert(now));
            let has_quorum = 2 * tiers.regular.len() > tiers.expected
                && (!tiers.expects_authenticated || vote::has_authenticated(&tiers.regular));
            if clock.state(now) == State::Acquiring && !has_quorum && waited < QUORUM_WAIT {
                return Outcome::NoCandidates;
            }
            return self.select_among(&tiers.regular, sources, clock, now);
        }
        if tiers.expected > 0 && now.since(regular_last_fit) < self.orphan.wait.0 {
            return Outcome::NoCandidates;
        }
        if !tiers.backups.is_empty() {
            return self.select_among(&tiers.backups, sources, clock, now);
        }
        self.select_orphan(&tiers.orphans, sources, clock, now)
    }

    fn sort_into_tiers(
        &self,
        sources: &mut [Source],
        pulse_trust: Option<Trust>,
        clock: &Clock,
        now: Stamp<Raw>,
    ) -> Tiers {
        let baseline = clock.baseline(now);
        let has_utc_source = sources.iter().any(|source| {
            !source.spec.kind.is_undisciplined()
                && source.spec.role != Role::Watched
                && !source.is_removed
        });
        let clock_knows_utc = clock.state(now).is_synchronised()
            && clock
                .selection()
                .is_some_and(|selection| !selection.is_not_utc);

        let mut tiers = Tiers::default();
        for (id, source) in SourceId::enumerate(sources) {
            let is_bare_pulse = source.spec.kind.is_bare_pulse();
            let trust = match pulse_trust {
                _ if !is_bare_pulse => self.trust_in(source),
                Some(trust) => trust,
                None => continue,
            };
            let role = source.spec.role;
            let is_last_resort = source.spec.kind.is_undisciplined() && has_utc_source;
            let is_backup = role == Role::Backup || is_last_resort;
            let may_be_absent =
                is_bare_pulse || source.spec.kind.is_passive_peer() || source.is_removed;
            if !is_backup && role != Role::Watched && !may_be_absent {
                tiers.expected += 1;
                tiers.expects_authenticated |= trust == Trust::Authenticated;
            }
            source.steering_role = SteeringRole::None;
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
                trust,
                is_preferred: role == Role::Preferred && !source.smear.is_suspect,
                smear_sign: source.smear.error_sign(&estimate.sample),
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

    fn trust_in(&self, source: &Source) -> Trust {
        if !self.trusts_authenticated || !source.spec.kind.is_network() {
            Trust::Local
        } else if source.spec.authentication == Authentication::None {
            // This includes an unconfigured peer: a key admits it, but nobody chose it.
            Trust::Plain
        } else {
            Trust::Authenticated
        }
    }

    /// Follows the orphan with the lowest reference id, or takes the lead if none outranks us.
    fn select_orphan(
        &mut self,
        orphans: &[Candidate],
        sources: &mut [Source],
        clock: &Clock,
        now: Stamp<Raw>,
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
        let mut outcome = self.select_among(&[*leader], sources, clock, now);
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
