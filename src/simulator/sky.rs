//! The simulated satellites, antenna and interference, and the messages that report them.

use super::encode::{gps_time, sentence, ubx_frame};
use crate::refclock::health::{Antenna, Satellite, SatelliteId, System};
use crate::refclock::ubx::layout::{TIME_OF_WEEK, mon_hw, mon_rf, nav_pvt, nav_sat, nav_status};
use crate::refclock::ubx::{MON_RF, NAV_SAT, NAV_STATUS};
use crate::time::calendar::Second;

/// The seconds that a GPS satellite takes to come round again.
const ORBIT: f64 = 43_082.0;
/// Steps of this many degrees never line up, so they spread the satellites evenly.
const GOLDEN_ANGLE: f64 = 137.508;
/// Satellites lower than this many degrees are not used.
const ELEVATION_MASK: i32 = 15;
/// The most satellites in one GSA sentence and in one GSV sentence.
const GSA_CAPACITY: usize = 12;
const GSV_CAPACITY: usize = 4;
/// The states of u-blox's jamming and spoofing monitors.
const MONITOR_CLEAR: u8 = 1;
const MONITOR_WARNING: u8 = 2;

/// What the receiver sees in one second.
pub struct Sky {
    pub satellites: u32,
    pub second: Second,
    pub has_fix: bool,
    pub antenna: Antenna,
    pub is_jammed: bool,
    pub is_spoofed: bool,
}

impl Sky {
    fn satellite(&self, number: u32) -> Satellite {
        let turned = 360.0 * (self.second.unix as f64 % ORBIT) / ORBIT;
        let phase = (turned + 0.7 * GOLDEN_ANGLE * f64::from(number)).to_radians();
        let elevation = (44.0 + 38.0 * phase.sin()) as i32;
        let loss = if self.is_jammed { 12 } else { 0 };
        Satellite {
            id: SatelliteId {
                system: System::Gps,
                number,
            },
            elevation: Some(elevation),
            azimuth: Some(((turned + GOLDEN_ANGLE * f64::from(number)) % 360.0) as i32),
            signal_dbhz: self.has_fix.then_some(30 + elevation as u32 / 5 - loss),
            used: self.has_fix && elevation >= ELEVATION_MASK,
        }
    }

    fn list(&self) -> Vec<Satellite> {
        (1..=self.satellites)
            .map(|number| self.satellite(number))
            .collect()
    }

    /// GSA and GSV sentences, and the antenna's state as a u-blox words it.
    pub fn nmea(&self) -> Vec<u8> {
        let satellites = self.list();
        let used: Vec<_> = satellites.iter().filter(|one| one.used).collect();
        let mut numbers: Vec<_> = used
            .iter()
            .map(|one| format!("{:02}", one.id.number))
            .collect();
        numbers.resize(
            used.len().max(1).next_multiple_of(GSA_CAPACITY),
            String::new(),
        );
        let fix_type = if self.has_fix { 3 } else { 1 };
        let mut bodies = Vec::new();
        for numbers in numbers.chunks(GSA_CAPACITY) {
            bodies.push(format!(
                "GPGSA,A,{fix_type},{},1.8,1.0,1.5",
                numbers.join(",")
            ));
        }
        let sentences = satellites.len().div_ceil(GSV_CAPACITY);
        for (number, group) in (1..).zip(satellites.chunks(GSV_CAPACITY)) {
            let mut body = format!("GPGSV,{sentences},{number},{:02}", satellites.len());
            for one in group {
                let [elevation, azimuth] =
                    [one.elevation, one.azimuth].map(Option::unwrap_or_default);
                let signal = one
                    .signal_dbhz
                    .map_or(String::new(), |signal| signal.to_string());
                body += &format!(",{:02},{elevation:02},{azimuth:03},{signal}", one.id.number);
            }
            bodies.push(body);
        }
        let antenna = format!("{:?}", self.antenna).to_uppercase();
        bodies.push(format!("GPTXT,01,01,02,ANTSTATUS={antenna}"));
        bodies.iter().flat_map(|body| sentence(body)).collect()
    }

    /// A NAV-SAT, a NAV-STATUS and a MON-RF frame.
    pub fn ubx(&self) -> Vec<u8> {
        [self.nav_sat(), self.nav_status(), self.mon_rf()].concat()
    }

    pub fn nav_sat(&self) -> Vec<u8> {
        use nav_sat::*;
        let mut blocks = Vec::new();
        for one in self.list() {
            let mut block = [0; BLOCK_LENGTH];
            let [low, high] = (one.azimuth.unwrap_or_default() as i16).to_le_bytes();
            let signal = one.signal_dbhz.unwrap_or_default() as u8;
            let elevation = one.elevation.unwrap_or_default() as u8;
            block[NUMBER] = one.id.number as u8;
            block[SIGNAL..SIGNAL + 4].copy_from_slice(&[signal, elevation, low, high]);
            block[FLAGS] = if one.used { USED } else { 0 };
            blocks.extend(block);
        }
        let (_, time_of_week) = gps_time(self.second, 0.0);
        let fields = [
            (TIME_OF_WEEK, &time_of_week[..]),
            (COUNT, &[self.satellites as u8]),
            (FIRST_BLOCK, &blocks),
        ];
        ubx_frame(NAV_SAT, FIRST_BLOCK + blocks.len(), &fields)
    }

    pub fn nav_status(&self) -> Vec<u8> {
        use nav_status::*;
        let fix = if self.has_fix {
            [nav_pvt::FIX_3D, nav_pvt::FIX_OK]
        } else {
            [0, 0]
        };
        let (_, time_of_week) = gps_time(self.second, 0.0);
        let fields = [
            (TIME_OF_WEEK, &time_of_week[..]),
            (FIX_TYPE, &fix),
            (
                SPOOFING,
                &[monitor_state(self.is_spoofed) << SPOOFING_SHIFT],
            ),
        ];
        ubx_frame(NAV_STATUS, LENGTH, &fields)
    }

    pub fn mon_rf(&self) -> Vec<u8> {
        let mut block = [0; mon_rf::BLOCK_LENGTH];
        block[mon_rf::JAMMING] = monitor_state(self.is_jammed);
        block[mon_rf::ANTENNA] = match self.antenna {
            Antenna::Ok => mon_hw::ANTENNA_OK,
            Antenna::Open => mon_hw::ANTENNA_OPEN,
            Antenna::Short => mon_hw::ANTENNA_SHORT,
        };
        let version_and_count = [0, 1, 0, 0];
        let payload = [&version_and_count[..], &block].concat();
        ubx_frame(MON_RF, payload.len(), &[(0, &payload)])
    }
}

fn monitor_state(is_alerting: bool) -> u8 {
    if is_alerting {
        MONITOR_WARNING
    } else {
        MONITOR_CLEAR
    }
}
