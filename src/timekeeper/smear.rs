//! Recognises a server that smears a leap second, as Google's, Amazon's and Meta's public ones do.
//!
//! Such a server is up to a second from UTC for up to a day either side of the leap, and its root
//! distance does not say so. It drifts too slowly for a vote to catch in time. But it never warns
//! of the leap second, so a server that does not is given a second more of root dispersion for
//! those two days. It then contradicts no source that is right, and is followed only for want of
//! any other. A server that is first heard after the leap second gets the same, since nothing is
//! known.

use crate::time::calendar::DAY;
use crate::time::sample::Sample;
use crate::time::timescale::Leap;
use crate::time::{Raw, Stamp, Steady, Utc};

/// What a smear can add to a server's error, in seconds.
pub const ALLOWANCE: f64 = 1.0;
/// The seconds into the last day that a server is given to begin its warning.
const WARNING_GRACE: i64 = 300;

#[derive(Default)]
pub struct SmearWatch {
    /// The leap second that the server warned of in its last sample before it.
    warned_of: Option<Leap>,
    /// Whether the server's latest sample may be smeared.
    pub is_suspect: bool,
    leap_sign: f64,
    /// When the first sample after the leap second was taken.
    first_after_leap: Option<Stamp<Raw>>,
}

impl SmearWatch {
    /// Takes a sample, and widens it if it may be smeared. `leap` is the scheduled leap second.
    pub fn observe(&mut self, leap: Option<Leap>, sample: &mut Sample<Utc>) {
        let unix = sample.time.whole_seconds();
        let Some(leap) = leap else {
            self.is_suspect = false;
            return;
        };
        if unix < leap.midnight {
            self.warned_of = (i64::from(sample.leap_warning) == leap.sign).then_some(leap);
            self.first_after_leap = None;
        } else {
            self.first_after_leap.get_or_insert(sample.at);
        }
        self.leap_sign = leap.sign as f64;
        let is_near = (leap.midnight - DAY + WARNING_GRACE..leap.midnight + DAY).contains(&unix);
        self.is_suspect = is_near && self.warned_of != Some(leap);
        if self.is_suspect {
            sample.peer_variables.root_dispersion += ALLOWANCE;
        }
    }

    /// The sign of the error that smearing would give `sample`, or zero if it was not widened. A
    /// smeared clock is behind before an inserted second, and ahead after it.
    pub fn error_sign(&self, sample: &Sample<Steady>) -> f64 {
        if !self.is_suspect || sample.peer_variables.root_dispersion < ALLOWANCE {
            0.0
        } else if self
            .first_after_leap
            .is_some_and(|first| sample.at >= first)
        {
            self.leap_sign
        } else {
            -self.leap_sign
        }
    }
}
