//! Decides when the next leap second is: the file's word if it is current, else the sources'.

use crate::time::calendar::{DAY, ends_half_year, month_end};
use crate::time::leap_file::LeapTable;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Stamp, Steady};

#[derive(Default)]
pub struct Leaps {
    pub table: Option<LeapTable>,
    pub scale: Timescale,
    /// Kept through an outage, since the leap second will come all the same.
    announced: Option<Leap>,
}

impl Leaps {
    fn is_ruled_out(&self, leap: &Leap) -> bool {
        self.table
            .as_ref()
            .is_some_and(|table| table.expires >= leap.midnight)
    }

    /// Takes what each trusted source announces. Some are slow to, so half are enough.
    pub fn hear(&mut self, announcements: &[Option<Leap>]) {
        let votes = |leap: &Leap| {
            announcements
                .iter()
                .filter(|other| **other == Some(*leap))
                .count()
        };
        self.announced = announcements
            .iter()
            .flatten()
            .copied()
            .find(|leap| 2 * votes(leap) >= announcements.len());
    }

    /// Takes a leap second that a trusted receiver has just gone through unannounced.
    pub fn witness(&mut self, leap: Leap) -> bool {
        let is_news = self.scale.leap.is_none() && !self.is_ruled_out(&leap);
        if is_news {
            self.scale.leap = Some(leap);
        }
        is_news
    }

    pub fn schedule(&mut self, now: Stamp<Steady>) {
        let unix = self.scale.utc(now).whole_seconds();
        // Yesterday's is still wanted, for the second half of a smear.
        let listed = self
            .table
            .as_ref()
            .and_then(|table| table.next_leap(unix - DAY));
        let announced = self
            .announced
            .filter(|leap| leap.midnight > unix && !self.is_ruled_out(leap));
        self.scale.schedule(now, listed.or(announced));
    }
}

/// A bare warning means the end of this month. Receivers raise it months early, so it counts
/// only in June and December.
pub fn warned_leap(sign: i8, unix: i64) -> Option<Leap> {
    let leap = (sign != 0).then(|| Leap {
        midnight: month_end(unix),
        sign: sign.into(),
    });
    leap.filter(|leap| ends_half_year(leap.midnight))
}
