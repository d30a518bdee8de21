//! Encodes the bytes that each kind of serial receiver sends for one instant.
//!
//! In the GPS encoders, that instant is `fraction` of a second after `second` begins.

use crate::refclock::ubx::frame::MessageId;
use crate::refclock::ubx::layout::{TIME_OF_WEEK, nav_pvt, nav_timels, nav_timeutc, tim_tp};
use crate::refclock::ubx::{GPS_EPOCH, WEEK};
use crate::refclock::{nmea, ubx};
use crate::time::calendar::{Second, TimeOfDay, date_of};

/// The accuracy that the UBX receiver reports with a fix and without one, in nanoseconds.
const ACCURACY_WITH_FIX: u32 = 20;
const ACCURACY_WHILE_COASTING: u32 = 50_000;
/// GPS-UTC in seconds, as it has been since 2017.
pub const GPS_UTC_OFFSET: u8 = 18;

/// A leap second that the receiver announces. The default stands for none.
#[derive(Clone, Copy, Default)]
pub struct ComingLeap {
    pub sign: i64,
    pub seconds_until: i64,
}

/// An NMEA sentence with this body, its checksum and its line ending.
pub fn sentence(body: &str) -> Vec<u8> {
    format!("${body}*{:02X}\r\n", nmea::checksum(body.as_bytes())).into()
}

/// An RMC, a GGA and a ZDA sentence.
pub fn nmea(second: Second, fraction: f64, talker: &str, has_fix: bool) -> Vec<u8> {
    let date = date_of(second.unix);
    let TimeOfDay {
        hour,
        minute,
        second,
    } = second.time_of_day();
    let time = format!("{hour:02}{minute:02}{second:02}.{:03.0}", fraction * 1000.0);
    let status = if has_fix { 'A' } else { 'V' };
    let mode = if has_fix { 'A' } else { 'N' };
    let quality = u8::from(has_fix);
    let used = 8 * quality;
    let position = "0000.0000,N,00000.0000,E";
    let rmc_date = date.strftime("%d%m%y");
    let zda_date = date.strftime("%d,%m,%Y");
    let bodies = [
        format!("{talker}RMC,{time},{status},{position},0.0,0.0,{rmc_date},,,{mode}"),
        format!("{talker}GGA,{time},{position},{quality},{used:02},1.0,0.0,M,0.0,M,,"),
        format!("{talker}ZDA,{time},{zda_date},00,00"),
    ];
    bodies.iter().flat_map(|body| sentence(body)).collect()
}

/// A UBX frame whose payload is `length` zeros, with each of `fields` written at its offset.
pub fn ubx_frame(id: MessageId, length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut payload = vec![0; length];
    for &(offset, bytes) in fields {
        payload[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    ubx::frame::encode(id, &payload)
}

/// The GPS week of an instant, and the milliseconds into it as UBX gives them.
pub fn gps_time(second: Second, fraction: f64) -> (i64, [u8; 4]) {
    let seconds = second.unix + i64::from(second.is_leap) + i64::from(GPS_UTC_OFFSET) - GPS_EPOCH;
    let millis = seconds.rem_euclid(WEEK) * 1000 + (fraction * 1e3).round() as i64;
    (seconds.div_euclid(WEEK), (millis as u32).to_le_bytes())
}

/// A NAV-PVT, a NAV-TIMEUTC and a NAV-TIMELS frame. As on a real receiver, the time stays valid
/// without a fix.
pub fn ubx(second: Second, fraction: f64, has_fix: bool, leap: Option<ComingLeap>) -> Vec<u8> {
    let calendar = ubx_calendar(second);
    let (_, time_of_week) = gps_time(second, fraction);
    let nanos = ((fraction * 1e9) as i32).to_le_bytes();
    let accuracy = if has_fix {
        ACCURACY_WITH_FIX
    } else {
        ACCURACY_WHILE_COASTING
    };
    let accuracy = accuracy.to_le_bytes();
    let fix_type = if has_fix { nav_pvt::FIX_3D } else { 0 };
    let fix_flags = if has_fix { nav_pvt::FIX_OK } else { 0 };
    let pvt = ubx_frame(
        ubx::NAV_PVT,
        nav_pvt::LENGTH,
        &[
            (TIME_OF_WEEK, &time_of_week),
            (nav_pvt::CALENDAR, &calendar),
            (nav_pvt::VALIDITY, &[nav_pvt::VALID_AND_RESOLVED]),
            (nav_pvt::ACCURACY, &accuracy),
            (nav_pvt::NANOS, &nanos),
            (nav_pvt::FIX_TYPE, &[fix_type]),
            (nav_pvt::FIX_FLAGS, &[fix_flags]),
        ],
    );
    let validity =
        nav_timeutc::VALID_TIME_OF_WEEK | nav_timeutc::VALID_WEEK | nav_timeutc::VALID_UTC;
    let timeutc = ubx_frame(
        ubx::NAV_TIMEUTC,
        nav_timeutc::LENGTH,
        &[
            (TIME_OF_WEEK, &time_of_week),
            (nav_timeutc::ACCURACY, &accuracy),
            (nav_timeutc::NANOS, &nanos),
            (nav_timeutc::CALENDAR, &calendar),
            (nav_timeutc::VALIDITY, &[validity]),
        ],
    );
    [pvt, timeutc, ubx_leap_seconds(leap.unwrap_or_default())].concat()
}

fn ubx_calendar(second: Second) -> Vec<u8> {
    let date = date_of(second.unix);
    let time = second.time_of_day();
    let mut calendar = date.year().to_le_bytes().to_vec();
    calendar.extend([date.month() as u8, date.day() as u8]);
    calendar.extend([time.hour as u8, time.minute as u8, time.second as u8]);
    calendar
}

pub fn ubx_leap_seconds(leap: ComingLeap) -> Vec<u8> {
    use nav_timels::*;
    ubx_frame(
        ubx::NAV_TIMELS,
        LENGTH,
        &[
            (COUNT_SOURCE, &[SOURCE_GPS]),
            (COUNT, &[GPS_UTC_OFFSET]),
            (CHANGE_SOURCE, &[SOURCE_GPS]),
            (CHANGE, &[leap.sign as u8]),
            (
                SECONDS_TO_CHANGE,
                &(leap.seconds_until as i32).to_le_bytes(),
            ),
            (VALIDITY, &[VALID_COUNT | VALID_SECONDS_TO_CHANGE]),
        ],
    )
}

/// A TIM-TP frame, which says that the next pulse will be `early` seconds early.
pub fn ubx_sawtooth(early: f64) -> Vec<u8> {
    use tim_tp::*;
    let picos = (early * 1e12) as i32;
    ubx_frame(
        ubx::TIM_TP,
        LENGTH,
        &[
            (QUANTISATION_ERROR, &picos.to_le_bytes()),
            (FLAGS, &[TIME_BASE_IS_UTC | UTC_AVAILABLE]),
        ],
    )
}

/// A Spectracom timecode in format 0, 1 or 2.
pub fn spectracom(format: u8, second: Second, has_fix: bool, leap_is_coming: bool) -> Vec<u8> {
    let date = date_of(second.unix);
    let time = second.time_of_day();
    let sync = if has_fix { ' ' } else { '?' };
    let leap = if leap_is_coming { 'L' } else { ' ' };
    let text = match format {
        0 => format!("\r\n{sync}  {} {time} STZ=00\r\n", date.strftime("%j")),
        1 => format!("\r\n{sync} {} {time}\r\n", date.strftime("%a %e%b%y")).to_uppercase(),
        _ => format!("\r\n{sync} {} {time}.000 {leap}S", date.strftime("%y %j")),
    };
    text.into()
}
