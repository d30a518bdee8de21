//! Reads a receiver's health from UBX frames.

use super::frame::Frame;
use super::layout::{mon_hw, mon_rf, nav_pvt, nav_sat, nav_sol, nav_status, nav_svinfo, sec_sig};
use super::{MON_HW, MON_RF, NAV_PVT, NAV_SAT, NAV_SOL, NAV_STATUS, NAV_SVINFO, SEC_SIG};
use crate::refclock::health::{
    Antenna, Fix, HealthNews, Interference, Satellite, SatelliteId, SkyList,
};

/// The fix in any of the three messages that state one. They give it alike, in two bytes.
pub fn fix_in(frame: &Frame) -> Option<Fix> {
    use nav_pvt::*;
    let offset = match (frame.id, frame.payload.len()) {
        (NAV_PVT, LENGTH | OLD_FIRMWARE_LENGTH) => FIX_TYPE,
        (NAV_SOL, nav_sol::LENGTH) => nav_sol::FIX_TYPE,
        (NAV_STATUS, nav_status::LENGTH) => nav_status::FIX_TYPE,
        _ => return None,
    };
    let is_ok = frame.has_flags(offset + FIX_FLAGS - FIX_TYPE, FIX_OK);
    Some(match frame.byte_at(offset) {
        FIX_TIME_ONLY => Fix::Satellite,
        FIX_2D | FIX_3D | FIX_WITH_DEAD_RECKONING if is_ok => Fix::Satellite,
        FIX_DEAD_RECKONING => Fix::Estimated,
        _ => Fix::None,
    })
}

pub fn read(frame: &Frame) -> Vec<HealthNews> {
    let byte = |offset| frame.byte_at(offset);
    let used_count = |offset| Some(HealthNews::UsedCount(byte(offset).into()));
    let news = match (frame.id, frame.payload.len()) {
        (NAV_PVT, nav_pvt::LENGTH | nav_pvt::OLD_FIRMWARE_LENGTH) => {
            [used_count(nav_pvt::SATELLITES_USED), None]
        }
        (NAV_SOL, nav_sol::LENGTH) => [used_count(nav_sol::SATELLITES_USED), None],
        (NAV_STATUS, nav_status::LENGTH) => {
            let state = byte(nav_status::SPOOFING) >> nav_status::SPOOFING_SHIFT;
            [interference(state).map(HealthNews::Spoofing), None]
        }
        (NAV_SAT, _) => [sky(frame, satellite_in_nav_sat), None],
        (NAV_SVINFO, _) => [sky(frame, satellite_in_nav_svinfo), None],
        (MON_HW, mon_hw::MIN_LENGTH..) => {
            let jamming = interference(byte(mon_hw::JAMMING) >> mon_hw::JAMMING_SHIFT);
            [
                antenna(byte(mon_hw::ANTENNA)).map(HealthNews::Antenna),
                jamming.map(HealthNews::Jamming),
            ]
        }
        (MON_RF, _) => radio_bands(frame).unwrap_or_default(),
        (SEC_SIG, _) => signal_security(frame).unwrap_or_default(),
        _ => [None, None],
    };
    let fix = fix_in(frame).map(HealthNews::Fix);
    news.into_iter().flatten().chain(fix).collect()
}

/// The state in the low two bits of `bits`.
fn interference(bits: u8) -> Option<Interference> {
    match bits & 3 {
        1 => Some(Interference::None),
        2 => Some(Interference::Warning),
        3 => Some(Interference::Critical),
        _ => None,
    }
}

fn antenna(status: u8) -> Option<Antenna> {
    match status {
        mon_hw::ANTENNA_OK => Some(Antenna::Ok),
        mon_hw::ANTENNA_SHORT => Some(Antenna::Short),
        mon_hw::ANTENNA_OPEN => Some(Antenna::Open),
        _ => None,
    }
}

/// MON-RF has a block for each band, and the worst of them counts.
fn radio_bands(frame: &Frame) -> Option<[Option<HealthNews>; 2]> {
    let (&[version, count, _, _], rest) = frame.payload.split_first_chunk()?;
    let (blocks, []) = rest.as_chunks::<{ mon_rf::BLOCK_LENGTH }>() else {
        return None;
    };
    if version != 0 || blocks.len() != usize::from(count) {
        return None;
    }
    let antennas = blocks
        .iter()
        .filter_map(|one| antenna(one[mon_rf::ANTENNA]));
    let jamming = blocks
        .iter()
        .filter_map(|one| interference(one[mon_rf::JAMMING]));
    Some([
        antennas.max().map(HealthNews::Antenna),
        jamming.max().map(HealthNews::Jamming),
    ])
}

/// Each state in SEC-SIG follows a bit that says whether its detector is on.
fn signal_security(frame: &Frame) -> Option<[Option<HealthNews>; 2]> {
    let state = |bits: u8| interference(bits >> 1).filter(|_| bits & 1 == 1);
    let (jamming, spoofing) = match frame.byte_at(0) {
        1 => (
            frame.byte_at(sec_sig::V1_JAMMING),
            frame.byte_at(sec_sig::V1_SPOOFING),
        ),
        2 => {
            let flags = frame.byte_at(sec_sig::V2_FLAGS);
            (flags, flags >> sec_sig::V2_SPOOFING_SHIFT)
        }
        _ => return None,
    };
    Some([
        state(jamming).map(HealthNews::Jamming),
        state(spoofing).map(HealthNews::Spoofing),
    ])
}

type Block = [u8; nav_sat::BLOCK_LENGTH];

fn sky(frame: &Frame, satellite: fn(&Block) -> Satellite) -> Option<HealthNews> {
    let (blocks, []) = frame.payload.get(nav_sat::FIRST_BLOCK..)?.as_chunks() else {
        return None;
    };
    // An idle channel is listed with the number 0.
    let satellites = blocks.iter().map(satellite).filter(|one| one.id.number > 0);
    Some(HealthNews::Sky(SkyList::Ubx, satellites.collect()))
}

fn satellite_in_nav_sat(block: &Block) -> Satellite {
    use nav_sat::*;
    let id = SatelliteId::from_ubx(block[SYSTEM], block[NUMBER]);
    satellite(id, block, SIGNAL, block[FLAGS] & USED != 0)
}

fn satellite_in_nav_svinfo(block: &Block) -> Satellite {
    use nav_svinfo::*;
    let id = SatelliteId::from_old_ubx(block[NUMBER]);
    satellite(id, block, SIGNAL, block[FLAGS] & USED != 0)
}

/// In both lists, the signal is followed by the elevation as an i8 and the azimuth as an i16. An
/// elevation that is out of range means that the position is not known.
fn satellite(id: SatelliteId, block: &Block, signal: usize, used: bool) -> Satellite {
    let elevation = Some(i32::from(block[signal + 1] as i8)).filter(|angle| angle.abs() <= 90);
    let azimuth = i16::from_le_bytes([block[signal + 2], block[signal + 3]]);
    Satellite {
        id,
        elevation,
        azimuth: elevation.map(|_| azimuth.into()),
        signal_dbhz: Some(block[signal].into()).filter(|&signal| signal > 0),
        used,
    }
}
