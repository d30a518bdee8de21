//! What each kind of receiver sends for one second.

use crate::refclock::{nmea, ubx};
use crate::time::calendar::{Second, date_of};

pub fn sentence(body: &str) -> Vec<u8> {
    format!("${body}*{:02X}\r\n", nmea::checksum(body.as_bytes())).into()
}

pub fn nmea(second: Second, fraction: f64, talker: &str, has_fix: bool) -> Vec<u8> {
    let ([hour, minute, seconds], day) = (second.clock(), date_of(second.unix));
    let time = format!(
        "{hour:02}{minute:02}{seconds:02}.{:03.0}",
        fraction * 1000.0
    );
    let (status, mode, quality) = if has_fix {
        ('A', 'A', 1)
    } else {
        ('V', 'N', 0)
    };
    let place = "0000.0000,N,00000.0000,E";
    let bodies = [
        format!(
            "{talker}RMC,{time},{status},{place},0.0,0.0,{},,,{mode}",
            day.strftime("%d%m%y")
        ),
        format!("{talker}GGA,{time},{place},{quality},08,1.0,0.0,M,0.0,M,,"),
        format!("{talker}ZDA,{time},{},00,00", day.strftime("%d,%m,%Y")),
    ];
    bodies.iter().flat_map(|body| sentence(body)).collect()
}

/// `fields` are placed at their offsets in a payload of zeros.
pub fn ubx_frame(kind: [u8; 2], length: u8, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut body = [&kind[..], &[length, 0], &vec![0; length.into()]].concat();
    fields
        .iter()
        .for_each(|(offset, bytes)| body[4 + offset..][..bytes.len()].copy_from_slice(bytes));
    [&ubx::SYNC[..], &body, &ubx::checksum(&body)].concat()
}

/// `leap` is the sign of a coming leap second, and the seconds until it.
pub fn ubx(second: Second, fraction: f64, has_fix: bool, leap: Option<(i64, i64)>) -> Vec<u8> {
    let ([hour, minute, seconds], day) =
        (second.clock().map(|part| part as u8), date_of(second.unix));
    let [low, high] = day.year().to_le_bytes();
    let calendar = [
        low,
        high,
        day.month() as u8,
        day.day() as u8,
        hour,
        minute,
        seconds,
    ];
    let (nano, accuracy) = (
        ((fraction * 1e9) as i32).to_le_bytes(),
        if has_fix { 20u32 } else { 50_000 }.to_le_bytes(),
    );
    let fix = if has_fix { [3, 1] } else { [0, 0] };
    let (sign, until) = leap.unwrap_or((0, 0));
    [
        ubx_frame(
            ubx::NAV_PVT,
            92,
            &[
                (4, &calendar),
                (11, &[7]),
                (12, &accuracy),
                (16, &nano),
                (20, &fix),
            ],
        ),
        ubx_frame(
            ubx::NAV_TIMEUTC,
            20,
            &[(4, &accuracy), (8, &nano), (12, &calendar), (19, &[7])],
        ),
        ubx_frame(
            ubx::NAV_TIMELS,
            24,
            &[
                (8, &[2, 18, 2, sign as u8]),
                (12, &(until as i32).to_le_bytes()),
                (23, &[3]),
            ],
        ),
    ]
    .concat()
}

/// Says that the next pulse will be this many seconds early.
pub fn ubx_sawtooth(early: f64) -> Vec<u8> {
    ubx_frame(
        ubx::TIM_TP,
        16,
        &[(8, &((early * 1e12) as i32).to_le_bytes()), (14, &[3])],
    )
}

pub fn spectracom(format: u8, second: Second, has_fix: bool, leap_is_coming: bool) -> Vec<u8> {
    let ([hour, minute, seconds], day) = (second.clock(), date_of(second.unix));
    let (time, sync) = (
        format!("{hour:02}:{minute:02}:{seconds:02}"),
        if has_fix { ' ' } else { '?' },
    );
    let text = match format {
        0 => format!("\r\n{sync}  {} {time} STZ=00\r\n", day.strftime("%j")),
        1 => format!("\r\n{sync} {} {time}\r\n", day.strftime("%a %e%b%y")).to_uppercase(),
        _ => format!(
            "\r\n{sync} {} {time}.000 {}S",
            day.strftime("%y %j"),
            if leap_is_coming { 'L' } else { ' ' }
        ),
    };
    text.into()
}
