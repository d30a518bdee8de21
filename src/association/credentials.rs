//! How an association authenticates what it sends and receives.

use super::Rejection;
use crate::protocol::auth::Key;
use crate::protocol::ntp::{Header, KissCode};
use crate::protocol::nts::client::{Session, UniqueId, echoes_unique_id};
use crate::protocol::trailer::Trailer;

/// What symmetric and broadcast modes pass as the NTS unique identifier. They never use NTS.
pub(super) const NO_UNIQUE_ID: &UniqueId = &[0; 32];

#[derive(Clone)]
pub enum Credentials {
    None,
    /// A symmetric key, for a MAC on each packet.
    Key(Key),
    Nts(Session),
    /// NTS that never runs out of cookies, for load tests.
    ReusedNts(Session),
}

impl Credentials {
    /// Appends a MAC or the NTS fields to `packet`. Returns `None` if NTS has run out of cookies.
    pub fn protect(&mut self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        match self {
            Self::None => {}
            Self::Key(key) => key.append_mac(packet),
            Self::Nts(session) => session.protect(packet, id)?,
            Self::ReusedNts(session) => session.protect_reusing(packet, id)?,
        }
        Some(())
    }

    /// Test 5 of RFC 1305 section 3.4.4: `packet` must be authentic, if we have credentials. With
    /// NTS it must also echo the request's `id`, and its fresh cookies are stored.
    pub fn check(
        &mut self,
        packet: &[u8],
        header: &Header,
        id: &UniqueId,
    ) -> Result<(), Rejection> {
        let is_authentic = match self {
            Self::None => true,
            Self::Key(key) => has_valid_mac(packet, key),
            Self::Nts(session) | Self::ReusedNts(session) => {
                // RFC 8915 section 5.7: the NTS NAK cannot be authenticated, since the server could
                // not recover our keys. It is believed if it echoes the unique identifier.
                if header.kiss_code() == Some(KissCode::NTSN) && echoes_unique_id(packet, id) {
                    return Err(Rejection::Kiss(KissCode::NTSN, header.poll));
                }
                session.accept(packet, id)
            }
        };
        if !is_authentic {
            return Err(Rejection::Unauthentic);
        }
        Ok(())
    }
}

fn has_valid_mac(packet: &[u8], key: &Key) -> bool {
    let mac = Trailer::of_packet(packet).and_then(|trailer| trailer.mac);
    mac.is_some_and(|mac| key.verifies(&mac))
}
