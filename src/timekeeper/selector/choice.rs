//! Chooses among the candidates: which is the system peer, which steer, and which the error bound
//! must cover. `vote` finds the falsetickers, and `select` has the specification's algorithms.

use super::{Outcome, Selector, system_peer};
use crate::time::{Raw, Stamp};
use crate::timekeeper::clock::Clock;
use crate::timekeeper::report::SelectStatus;
use crate::timekeeper::select::{self, Candidate};
use crate::timekeeper::smear;
use crate::timekeeper::source::{Source, SteeringRole};
use crate::timekeeper::sync_state::Selection;
use crate::timekeeper::vote::Trust;

impl Selector {
    /// Runs the vote, intersection, clustering and combining. Each stage that a source passes
    /// raises its status.
    pub(super) fn select_among(
        &mut self,
        candidates: &[Candidate],
        sources: &mut [Source],
        clock: &Clock,
        now: Stamp<Raw>,
    ) -> Outcome {
        let voters: Vec<_> = candidates.iter().map(Candidate::as_voter).collect();
        self.conflicts.update(&voters, now);
        let mut truechimers = candidates.to_vec();
        truechimers.retain(|one| !self.conflicts.is_outvoted(one, candidates));
        let majority = select::intersect(&truechimers);
        for candidate in candidates {
            // A source that has not been heard since the disagreement began has said nothing false.
            sources[candidate.source.index()].status =
                if self.conflicts.is_stale(candidate, candidates) {
                    SelectStatus::Waiting
                } else {
                    SelectStatus::Falseticker
                };
        }
        if majority.is_empty() {
            let max_offset = self.undecided_offset(candidates, &truechimers, clock);
            return Outcome::NoMajority { max_offset };
        }

        let side = self.side_to_follow(&truechimers, majority, clock);
        let mut survivors = select::cluster(side.clone(), system_peer(clock));
        let peer = survivors[0];
        survivors.retain(|one| !self.conflicts.exists(one, &peer));
        set_status(sources, &truechimers, SelectStatus::Agrees);
        set_status(sources, &survivors, SelectStatus::Combined);
        sources[peer.source.index()].status = SelectStatus::Selected;
        let is_peer_preferred = select::preferred(&side).is_some();
        self.assign_steering_roles(&peer, is_peer_preferred, &truechimers, sources);

        // A truechimer that contradicts the peer may be right, so the error bound must cover it. So
        // may one that contradicts the clock, where the peer is too wide to open a dispute.
        let is_peer_on_clock = is_on_clock(&peer, clock);
        let (dissenters, supporters): (Vec<_>, Vec<_>) = truechimers.into_iter().partition(|one| {
            one.contradicts(&peer)
                || self.conflicts.exists(one, &peer)
                || (is_peer_on_clock && !is_on_clock(&one.as_voter(), clock))
        });
        // A bare pulse only repeats the second that the others have given it.
        let is_witness = |one: &&Candidate| !sources[one.source.index()].spec.kind.is_bare_pulse();
        let witnesses = supporters.iter().filter(is_witness).count();
        Outcome::Agreed(Selection {
            source: peer.source,
            estimate: select::combine(&peer.estimate, &survivors),
            is_corroborated: witnesses > 1 && dissenters.is_empty(),
            trust: supporters
                .iter()
                .map(|one| one.trust)
                .max()
                .unwrap_or(peer.trust),
            dissent_max_offset: max_offset_of(&dissenters),
            is_not_utc: sources[peer.source.index()].spec.kind.is_undisciplined(),
        })
    }

    /// What the error bound must cover while there is no majority. The clock breaks the tie only if
    /// several sources have confirmed it, and one still does since the disagreement began. Even
    /// then it settles only a jump, since a source that drifts away drags the clock along.
    fn undecided_offset(&self, all: &[Candidate], truechimers: &[Candidate], clock: &Clock) -> f64 {
        let confirms_clock = |one: &Candidate| {
            is_on_clock(one, clock)
                && self.conflicts.takes_a_side(one, all)
                && !self.conflicts.is_stale(one, all)
        };
        let mut covered = all.to_vec();
        if clock.is_corroborated() && truechimers.iter().any(confirms_clock) {
            covered.retain(|one| one.estimate.offset.abs() <= self.step_threshold);
        }
        max_offset_of(&covered)
    }

    /// While truechimers contradict each other, the clock keeps to the trusted ones, and then to
    /// the side that it is on. Only a clock that is on neither goes by the intersection.
    fn side_to_follow(
        &self,
        truechimers: &[Candidate],
        majority: Vec<Candidate>,
        clock: &Clock,
    ) -> Vec<Candidate> {
        let takes_a_side = |one: &Candidate| self.conflicts.takes_a_side(one, truechimers);
        let is_in_majority = |one: &Candidate| majority.iter().any(|it| it.source == one.source);
        let mut side = truechimers.to_vec();
        if !side.iter().any(takes_a_side) {
            return side;
        }
        let mut authenticated = truechimers.to_vec();
        authenticated.retain(|one| one.trust == Trust::Authenticated);
        side.retain(|one| {
            one.trust != Trust::Plain || !self.conflicts.takes_a_side(one, &authenticated)
        });
        if side
            .iter()
            .any(|one| takes_a_side(one) && is_on_clock(one, clock))
        {
            side.retain(|one| is_on_clock(one, clock));
        } else if side.iter().any(is_in_majority) {
            side.retain(is_in_majority);
        }
        side
    }

    fn assign_steering_roles(
        &self,
        peer: &Candidate,
        is_peer_preferred: bool,
        truechimers: &[Candidate],
        sources: &mut [Source],
    ) {
        let may_peer_smear = sources[peer.source.index()].smear.is_suspect;
        for one in truechimers {
            let source = &mut sources[one.source.index()];
            let is_left_out = source.smear.is_suspect && !may_peer_smear;
            source.steering_role = if one.source == peer.source {
                SteeringRole::DefinesTime
            } else if is_left_out || self.conflicts.exists(one, peer) {
                SteeringRole::None
            } else if is_peer_preferred || one.contradicts(peer) {
                SteeringRole::Assists
            } else {
                SteeringRole::DefinesTime
            };
            let own_distance = one.estimate.distance - smear::ALLOWANCE;
            let difference = (one.estimate.offset - peer.estimate.offset).abs();
            if is_left_out
                && own_distance > 0.0
                && difference > own_distance + peer.estimate.distance
            {
                source.status = SelectStatus::Smearing;
            }
        }
    }
}

fn is_on_clock(candidate: &Candidate, clock: &Clock) -> bool {
    clock.agrees_with(&candidate.estimate.time_interval())
}

fn max_offset_of(candidates: &[Candidate]) -> f64 {
    candidates
        .iter()
        .map(Candidate::max_offset)
        .fold(0.0, f64::max)
}

fn set_status(sources: &mut [Source], group: &[Candidate], status: SelectStatus) {
    for candidate in group {
        sources[candidate.source.index()].status = status;
    }
}
