//! The rules in force, replaced as a whole on reload.

use super::access::Access;
use super::limiter::limits;
use crate::config::source::Kind;
use crate::config::{Hardware, Settings};
use crate::protocol::auth::Keys;
use crate::protocol::frame::MacAddress;
use crate::protocol::kernel::Limits;
use crate::protocol::nts::cookie::Secret;
use crate::time::nanos;

#[derive(Clone)]
pub struct Policy {
    pub access: Access,
    pub limits: Limits,
    /// The least poll exponent that stays within the limit, for kisses.
    pub least_poll: i8,
    pub keys: Keys,
    /// The keys with which an unconfigured peer may influence the clock.
    pub peer_keys: Vec<u32>,
    pub cookie_secret: Option<Secret>,
    pub hears_broadcasts: bool,
    pub answers_control: bool,
    pub needs_hardware: bool,
    pub max_lag_nanos: i64,
    pub max_age_nanos: i64,
    pub next_hop: Option<MacAddress>,
}

impl Policy {
    pub fn new(settings: &Settings, keys: Keys, cookie_secret: Option<Secret>) -> Self {
        Self {
            access: Access::new(settings),
            limits: limits(&settings.limit),
            least_poll: (-settings.limit.rate.log2()).ceil() as i8,
            keys,
            peer_keys: settings.keys.peers.clone(),
            cookie_secret,
            hears_broadcasts: settings
                .source
                .iter()
                .any(|source| matches!(source.kind, Kind::Broadcast(_))),
            answers_control: settings.control.ntpq,
            needs_hardware: settings.timestamps.hardware == Hardware::Required,
            max_lag_nanos: nanos(settings.timestamps.max_lag.0),
            max_age_nanos: nanos(settings.workers.max_age.0),
            next_hop: settings.xdp.next_hop.map(|next_hop| next_hop.0),
        }
    }
}
