//! The rules in force, replaced as a whole on reload.

use super::access::Access;
use super::limiter::limits;
use crate::config::{ClientList, Hardware, Settings};
use crate::protocol::auth::Keys;
use crate::protocol::frame::MacAddress;
use crate::protocol::kernel::Limits;
use crate::protocol::nts::cookie::Secret;
use crate::protocol::nts::pool::PoolTokens;
use crate::time::nanos;

#[derive(Clone)]
pub struct Policy {
    pub access: Access,
    pub limits: Limits,
    /// The least poll exponent that stays within the rate limit, which a kiss-o'-death asks for.
    pub kiss_min_poll: i8,
    pub keys: Keys,
    /// The keys with which an unconfigured peer may influence the clock.
    pub peer_keys: Vec<u32>,
    /// The secret that seals NTS cookies, or `None` if NTS is off.
    pub cookie_secret: Option<Secret>,
    pub pool_tokens: PoolTokens,
    /// Where the key exchange sends clients, if not to its own address and that one's NTP port.
    pub nts_server: Option<String>,
    pub nts_ntp_port: Option<u16>,
    pub hears_broadcasts: bool,
    pub answers_control: bool,
    pub client_list: ClientList,
    /// Whether a request without a hardware timestamp is dropped.
    pub needs_hardware: bool,
    /// The most by which a usable hardware timestamp may precede the software one.
    pub max_lag_nanos: i64,
    /// A request that has waited for longer than this is dropped.
    pub max_age_nanos: i64,
    /// Where reply frames are sent, in place of the MAC address that the request came from.
    pub next_hop: Option<MacAddress>,
}

impl Policy {
    pub fn new(settings: &Settings, keys: Keys, cookie_secret: Option<Secret>) -> Self {
        Self {
            access: Access::new(settings),
            limits: limits(&settings.limit),
            kiss_min_poll: (-settings.limit.rate.log2()).ceil() as i8,
            keys,
            peer_keys: settings.keys.peers.clone(),
            cookie_secret,
            pool_tokens: PoolTokens::default(),
            nts_server: settings.nts.server.clone(),
            nts_ntp_port: settings.nts.ntp_port,
            hears_broadcasts: settings
                .source
                .iter()
                .any(|source| source.kind.hears_broadcasts()),
            answers_control: settings.control.ntpq,
            client_list: settings.clients.list,
            needs_hardware: settings.timestamps.hardware == Hardware::Required,
            max_lag_nanos: nanos(settings.timestamps.max_lag.0),
            max_age_nanos: nanos(settings.workers.max_age.0),
            next_hop: settings.xdp.next_hop.map(|next_hop| next_hop.0),
        }
    }
}
