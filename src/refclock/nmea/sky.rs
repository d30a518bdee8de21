//! Reads a receiver's health from NMEA: GSV lists the satellites in view, GSA those that are used,
//! and some makers report the antenna in sentences of their own.

use crate::refclock::health::{Antenna, HealthNews, Satellite, SatelliteId, SkyList, System};
use crate::refclock::message::parse_decimal;

// The positions of the fields.
const GSV_SENTENCES: usize = 1;
const GSV_SENTENCE_NUMBER: usize = 2;
const GSV_FIRST_SATELLITE: usize = 4;
const GSA_SATELLITES: std::ops::Range<usize> = 3..15;
const GSA_SYSTEM: usize = 18;
const TXT_TEXT: usize = 4;

/// The most satellites in a list, which bounds what a faulty receiver can cost.
const MAX_SATELLITES: usize = 128;

/// A list of satellites whose last GSV sentence has yet to come.
struct PartialList {
    list: SkyList,
    next_sentence: u32,
    satellites: Vec<Satellite>,
}

#[derive(Default)]
pub struct Sky {
    partial: Option<PartialList>,
    /// The satellites in this epoch's GSA sentences, of which each system has its own.
    used: Vec<SatelliteId>,
}

impl Sky {
    pub fn begin_epoch(&mut self) {
        self.used.clear();
    }

    /// Takes a sentence's fields, of which the first is its address.
    pub fn read(&mut self, fields: &[&[u8]]) -> Option<HealthNews> {
        match fields {
            [[first, second, b'G', b'S', b'V'], ..] => {
                self.read_gsv(system_of_talker([*first, *second]), fields)
            }
            [[first, second, b'G', b'S', b'A'], ..] => {
                self.read_gsa(system_of_talker([*first, *second]), fields)
            }
            [[_, _, b'T', b'X', b'T'], ..] => antenna_in_text(fields.get(TXT_TEXT)?),
            // MediaTek's modules report the antenna as shorted, internal or external.
            [b"PGTOP" | b"PCD", b"11", b"1"] => Some(HealthNews::Antenna(Antenna::Short)),
            [b"PGTOP" | b"PCD", b"11", b"2" | b"3"] => Some(HealthNews::Antenna(Antenna::Ok)),
            _ => None,
        }
    }

    fn read_gsv(&mut self, system: Option<System>, fields: &[&[u8]]) -> Option<HealthNews> {
        let number = parse_decimal(fields.get(GSV_SENTENCE_NUMBER)?)?;
        let (groups, after_groups) = fields.get(GSV_FIRST_SATELLITE..)?.as_chunks();
        let satellites: Vec<_> = groups
            .iter()
            .filter_map(|group| satellite(system, group))
            .collect();
        let mut partial = match self.partial.take() {
            _ if number == 1 => PartialList {
                list: SkyList::Nmea {
                    system: system.or(satellites.first().map(|first| first.id.system)),
                    // From NMEA 4.10, one more field names the signal.
                    signal: match after_groups {
                        [[signal]] => *signal,
                        _ => 0,
                    },
                },
                next_sentence: 1,
                satellites: Vec::new(),
            },
            Some(partial) if partial.next_sentence == number => partial,
            _ => return None,
        };
        partial.satellites.extend(satellites);
        partial.satellites.truncate(MAX_SATELLITES);
        partial.next_sentence = number.saturating_add(1);
        if number < parse_decimal(fields.get(GSV_SENTENCES)?)? {
            self.partial = Some(partial);
            return None;
        }
        Some(HealthNews::Sky(partial.list, partial.satellites))
    }

    fn read_gsa(&mut self, talker: Option<System>, fields: &[&[u8]]) -> Option<HealthNews> {
        let system = match fields.get(GSA_SYSTEM).copied() {
            Some(b"2") => Some(System::Glonass),
            Some(b"3") => Some(System::Galileo),
            Some(b"4") => Some(System::Beidou),
            Some(b"5") => Some(System::Qzss),
            Some(b"6") => Some(System::Navic),
            _ => talker,
        };
        for field in fields.get(GSA_SATELLITES)? {
            self.used.extend(satellite_id(system, field));
        }
        self.used.truncate(MAX_SATELLITES);
        Some(HealthNews::UsedList(self.used.clone()))
    }
}

fn system_of_talker(talker: [u8; 2]) -> Option<System> {
    match &talker {
        b"GP" => Some(System::Gps),
        b"GL" => Some(System::Glonass),
        b"GA" => Some(System::Galileo),
        b"GB" | b"BD" => Some(System::Beidou),
        b"GQ" | b"QZ" => Some(System::Qzss),
        b"GI" => Some(System::Navic),
        _ => None,
    }
}

fn satellite_id(system: Option<System>, field: &[u8]) -> Option<SatelliteId> {
    let number = parse_decimal(field).filter(|&number| number > 0)?;
    Some(SatelliteId::from_nmea(system, number))
}

fn satellite(
    system: Option<System>,
    [id, elevation, azimuth, signal]: &[&[u8]; 4],
) -> Option<Satellite> {
    // Some receivers give decimals, which are dropped.
    let whole = |field: &[u8], limit: u32| {
        parse_decimal(field.split(|&byte| byte == b'.').next()?).filter(|&value| value <= limit)
    };
    Some(Satellite {
        id: satellite_id(system, id)?,
        elevation: whole(elevation, 90).map(|degrees| degrees as i32),
        azimuth: whole(azimuth, 360).map(|degrees| degrees as i32),
        signal_dbhz: whole(signal, 99).filter(|&signal| signal > 0),
        used: false,
    })
}

/// u-blox sends `ANTSTATUS=OK`, and CASIC's chips, as in the ATGM336H, send `ANTENNA OK`.
fn antenna_in_text(text: &[u8]) -> Option<HealthNews> {
    let state = text
        .strip_prefix(b"ANTSTATUS=")
        .or(text.strip_prefix(b"ANTENNA "))?;
    Some(HealthNews::Antenna(match state {
        b"OK" => Antenna::Ok,
        b"SHORT" => Antenna::Short,
        b"OPEN" => Antenna::Open,
        _ => return None,
    }))
}
