//! Chooses the best believable stamp for each packet.

use super::Policy;
use crate::stats::{Outcome, StampKind};
use crate::time::nic_clock::NicMap;
use crate::time::{NANOS, Nic, Raw, Stamp, nanos};

/// A software stamp that is older than this, or in the future, is broken.
const MAX_PLAUSIBLE_AGE: i64 = 20 * NANOS;

/// What is known of one card's stamps during one batch.
#[derive(Clone, Copy, Default)]
pub struct Card {
    map: Option<NicMap>,
    max_lag: i64,
    max_lead: i64,
    is_required: bool,
}

impl Card {
    /// For a card that is meant to stamp. The default is for one that is not.
    pub fn new(map: &NicMap, policy: &Policy, now: Stamp<Raw>) -> Self {
        Self {
            map: Some(*map).filter(|map| map.is_current(now)),
            max_lag: policy.max_lag_nanos,
            max_lead: nanos(10e-6 + 2.0 * map.doubt),
            is_required: policy.needs_hardware,
        }
    }

    /// The map, with how far before and after the software stamp a believable stamp lies.
    pub fn tolerances(&self) -> Option<(NicMap, i64, i64)> {
        self.map.map(|map| (map, self.max_lag, self.max_lead))
    }

    pub fn optional(self) -> Self {
        Self {
            is_required: false,
            ..self
        }
    }

    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// The card's stamp, if it has one that agrees with the software's.
    #[inline]
    pub fn hardware(&self, stamp: Stamp<Nic>, software: Stamp<Raw>) -> Option<Stamp<Raw>> {
        let at = self.map.filter(|_| stamp.nanos() != 0)?.to_raw(stamp);
        (-self.max_lead..=self.max_lag)
            .contains(&software.nanos_since(at))
            .then_some(at.min(software))
    }

    /// How long before `now` a request arrived, and who says so. `software` is the same by the kernel's stamp.
    #[inline(always)]
    pub fn age(
        &self,
        software: Option<(i64, StampKind)>,
        hardware: Stamp<Nic>,
        now: Stamp<Raw>,
    ) -> Result<(i64, StampKind), Outcome> {
        let (age, kind) = software
            .filter(|(age, _)| (0..MAX_PLAUSIBLE_AGE).contains(age))
            .unwrap_or((0, StampKind::Worker));
        // Spares most packets the arithmetic.
        match (hardware.nanos() != 0)
            .then(|| self.hardware(hardware, now.plus_nanos(-age)))
            .flatten()
        {
            Some(at) => Ok((now.nanos_since(at), StampKind::Hardware)),
            None if self.is_required => Err(Outcome::NoHardwareStamp),
            None => Ok((age, kind)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::responder::tests::policy;
    use crate::time::nic_clock::tests::track;

    #[test]
    fn each_bad_stamp_falls_back_to_the_next_best() {
        const OFFSET: i64 = 37 * NANOS;
        let (map, now) = (track(0..9, |tick| OFFSET + tick * NANOS / 4), 2 * NANOS);
        let age = |card: &Card, software: i64, hardware| {
            card.age(
                Some((now - software, StampKind::Xdp)),
                Stamp::new(hardware),
                Stamp::new(now),
            )
        };
        let card = Card::new(&map, &policy(&[]), Stamp::new(now));
        assert_eq!(
            age(&card, now - 100, OFFSET + now - 900),
            Ok((900, StampKind::Hardware))
        );
        for missing_frozen_or_wild in [
            0,
            OFFSET + NANOS,
            OFFSET + now + 1_000_000,
            now,
            i64::MAX,
            i64::MIN,
        ] {
            assert_eq!(
                age(&card, now - 100, missing_frozen_or_wild),
                Ok((100, StampKind::Xdp))
            );
        }
        for decades_off in [now - 1_600_000_000 * NANOS, now + NANOS] {
            assert_eq!(age(&card, decades_off, 0), Ok((0, StampKind::Worker)));
        }
        let strict = Card::new(
            &map,
            &policy(&["timestamps.interface=eth0", "timestamps.hardware=required"]),
            Stamp::new(now),
        );
        assert_eq!(age(&strict, now - 100, 0), Err(Outcome::NoHardwareStamp));
    }
}
