//! Satellites, and the ways in which NMEA and UBX number them.

use serde::{Deserialize, Serialize};

/// In JSON, a system is the letter that RINEX gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum System {
    #[serde(rename = "G")]
    Gps,
    #[serde(rename = "S")]
    Sbas,
    #[serde(rename = "E")]
    Galileo,
    #[serde(rename = "C")]
    Beidou,
    #[serde(rename = "J")]
    Qzss,
    #[serde(rename = "R")]
    Glonass,
    #[serde(rename = "I")]
    Navic,
    #[serde(rename = "?")]
    Unknown,
}

/// A satellite by its own system's numbering.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct SatelliteId {
    pub system: System,
    pub number: u32,
}

/// One satellite in view. Field names are JSON keys.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Satellite {
    #[serde(flatten)]
    pub id: SatelliteId,
    /// In degrees. A receiver without an almanac gives neither.
    pub elevation: Option<i32>,
    pub azimuth: Option<i32>,
    /// The carrier to noise density, C/N0, or `None` if the satellite is not being tracked.
    pub signal_dbhz: Option<u32>,
    pub used: bool,
}

/// NMEA numbers the SBAS satellite with PRN 120 as 33.
const NMEA_SBAS_OFFSET: u32 = 87;

impl SatelliteId {
    /// `stated` is the system that the sentence names. GPS's sentences also carry other systems'
    /// satellites, in ranges of numbers on which makers mostly agree.
    pub fn from_nmea(stated: Option<System>, number: u32) -> Self {
        let (system, number) = match (stated, number) {
            (Some(System::Beidou | System::Galileo), _) => (stated, number % 100),
            (Some(System::Navic), _) | (Some(System::Glonass | System::Qzss), ..=32) => {
                (stated, number)
            }
            (_, ..=32) => (Some(System::Gps), number),
            (_, 33..=64) => (Some(System::Sbas), number + NMEA_SBAS_OFFSET),
            (_, 65..=96) => (Some(System::Glonass), number - 64),
            (_, 120..=158) => (Some(System::Sbas), number),
            (_, 193..=200) => (Some(System::Qzss), number - 192),
            (_, 201..=263 | 401..=463) => (Some(System::Beidou), number % 100),
            (_, 301..=336) => (Some(System::Galileo), number % 100),
            _ => (None, number),
        };
        let system = system.unwrap_or(System::Unknown);
        Self { system, number }
    }

    /// From NAV-SAT's gnssId and svId.
    pub fn from_ubx(system: u8, number: u8) -> Self {
        let system = match system {
            0 => System::Gps,
            1 => System::Sbas,
            2 => System::Galileo,
            3 => System::Beidou,
            5 => System::Qzss,
            6 => System::Glonass,
            7 => System::Navic,
            _ => System::Unknown,
        };
        let number = number.into();
        Self { system, number }
    }

    /// From NAV-SVINFO's svid, which numbers all the systems in one byte.
    pub fn from_old_ubx(svid: u8) -> Self {
        let (system, number) = match svid {
            1..=32 => (System::Gps, svid),
            33..=64 => (System::Beidou, svid - 27),
            65..=96 => (System::Glonass, svid - 64),
            120..=158 => (System::Sbas, svid),
            159..=163 => (System::Beidou, svid - 158),
            193..=202 => (System::Qzss, svid - 192),
            211..=246 => (System::Galileo, svid - 210),
            _ => (System::Unknown, svid),
        };
        let number = number.into();
        Self { system, number }
    }
}
