//! Keeps a receiver's own objections to its time. While any type of message says that UTC is not
//! valid, no other type is believed, since RMC goes on saying `A` with a stale leap count.

use std::collections::{BTreeMap, BTreeSet};

use super::message::{DecoderEvent, MessageKind, UtcStatus};
use crate::time::{Raw, Stamp};

/// The seconds after which an objection lapses if its message is no longer sent. A receiver with a
/// fix has the leap count within 12.5 minutes.
const INVALID_LIFETIME: f64 = 130.0;
const GUESSED_LIFETIME: f64 = 15.0 * 60.0;

const NO_UTC: &str = "the receiver has no fix; check the antenna's view of the sky";
const NO_LEAP_COUNT: &str =
    "waiting for the satellites' leap-second count, which takes up to 13 minutes";

#[derive(Default)]
pub struct Vetoes {
    /// The last word of each type of message, and when it came. The parsers give only a few types.
    by_kind: BTreeMap<MessageKind, (UtcStatus, Stamp<Raw>)>,
    /// The types that have at some time called UTC valid.
    have_vouched: BTreeSet<MessageKind>,
}

impl Vetoes {
    /// Takes a message's status. Returns an event if that casts doubt on the earlier samples.
    pub fn note(
        &mut self,
        kind: MessageKind,
        status: UtcStatus,
        at: Stamp<Raw>,
    ) -> Option<DecoderEvent> {
        let was_guessed = self.stands(UtcStatus::LeapCountGuessed, GUESSED_LIFETIME, at);
        self.by_kind.insert(kind, (status, at));
        if status == UtcStatus::Valid {
            self.have_vouched.insert(kind);
        }
        if status != UtcStatus::LeapCountGuessed || was_guessed {
            return None;
        }
        if self.have_vouched.contains(&kind) {
            return Some(DecoderEvent::Discontinuity);
        }
        // Every label so far rested on the guess, and one of them may have set the clock.
        Some(DecoderEvent::Retraction)
    }

    /// Why no label is to be believed at `now`.
    pub fn objection(&self, now: Stamp<Raw>) -> Option<&'static str> {
        if self.stands(UtcStatus::Invalid, INVALID_LIFETIME, now) {
            Some(NO_UTC)
        } else if self.stands(UtcStatus::LeapCountGuessed, GUESSED_LIFETIME, now) {
            Some(NO_LEAP_COUNT)
        } else {
            None
        }
    }

    fn stands(&self, objection: UtcStatus, lifetime: f64, now: Stamp<Raw>) -> bool {
        self.by_kind
            .values()
            .any(|&(status, at)| status == objection && now.since(at) < lifetime)
    }
}
