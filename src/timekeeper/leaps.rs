//! Decides when the next leap second is. The leap file decides until it expires; beyond that, or
//! without one, the sources' announcements do.

use crate::time::calendar::{DAY, ends_half_year, month_end};
use crate::time::leap_file::LeapTable;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Stamp, Steady};

#[derive(Default)]
pub struct Leaps {
    /// The leap file's contents, if there is one.
    pub table: Option<LeapTable>,
    /// The timescale in use, which holds the scheduled leap second.
    pub scale: Timescale,
    /// The leap second that the sources last voted for. It is kept through an outage, since it will
    /// come all the same.
    announced: Option<Leap>,
}

impl Leaps {
    /// Whether the leap file is valid up to this leap second, and so overrules the sources on it.
    fn is_decided_by_file(&self, leap: &Leap) -> bool {
        self.table
            .as_ref()
            .is_some_and(|table| table.expires >= leap.midnight)
    }

    /// Takes one vote from each truechimer that can announce leap seconds, with `None` for "no leap
    /// second". Half the votes are enough, because some sources are slow to announce one.
    pub fn count_votes(&mut self, votes: &[Option<Leap>]) {
        let has_enough_votes = |leap: &Leap| {
            let in_favour = votes.iter().filter(|vote| **vote == Some(*leap)).count();
            2 * in_favour >= votes.len()
        };
        self.announced = votes.iter().flatten().copied().find(has_enough_votes);
    }

    /// Adopts a leap second that a trusted receiver has just gone through unannounced. Returns
    /// false, and changes nothing, if one is already scheduled or the leap file decides.
    pub fn adopt_observed(&mut self, leap: Leap) -> bool {
        if self.scale.leap.is_some() || self.is_decided_by_file(&leap) {
            return false;
        }
        self.scale.leap = Some(leap);
        true
    }

    /// Brings the timescale's scheduled leap second up to date.
    pub fn schedule(&mut self, now: Stamp<Steady>) {
        let unix = self.scale.utc(now).whole_seconds();
        // A leap second of the last day is still needed, for the second half of a smear.
        let listed = self
            .table
            .as_ref()
            .and_then(|table| table.next_leap(unix - DAY));
        let announced = self
            .announced
            .filter(|leap| leap.midnight > unix && !self.is_decided_by_file(leap));
        self.scale.schedule(now, listed.or(announced));
    }
}

/// The leap second that a warning without a date, such as NTP's leap indicator, means at the Unix
/// time `unix`: one at the end of that month. Some receivers raise the warning months early, so it
/// counts only in June and December.
pub fn warned_leap(sign: i8, unix: i64) -> Option<Leap> {
    if sign == 0 {
        return None;
    }
    let midnight = month_end(unix);
    ends_half_year(midnight).then_some(Leap {
        midnight,
        sign: sign.into(),
    })
}
