//! Polls a u-blox for the messages that it does not send of itself.
//!
//! A poll is a frame with an empty payload. The receiver answers it once and changes no setting,
//! and one that lacks the message refuses the poll.

use super::frame::{self, MessageId};
use super::{MON_HW, MON_RF, NAV_SAT, NAV_STATUS, NAV_TIMELS, NAV_TIMEUTC, SEC_SIG};

/// The seconds between polls. They are spread out, so that the answers do not crowd a slow line.
pub const INTERVAL: f64 = 3.0;
/// The leap count comes first, since it must be known before the time is served. Receivers before
/// the u-blox 8 lack NAV-TIMELS, and tell of it in NAV-TIMEUTC.
const ROUND: [&[MessageId]; 4] = [
    &[NAV_TIMELS, NAV_TIMEUTC],
    &[NAV_STATUS, SEC_SIG],
    &[MON_HW, MON_RF],
    &[NAV_SAT],
];

/// The bytes to send at the poll with this number.
pub fn bytes(number: usize) -> Vec<u8> {
    let ids = ROUND[number % ROUND.len()].iter();
    ids.flat_map(|&id| frame::encode(id, &[])).collect()
}
