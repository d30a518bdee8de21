//! One entry for each parser. Where a checksum or tag would stop the fuzzer, it is supplied.

use std::cell::RefCell;

use zerocopy::IntoBytes;

use super::FramePath;
use crate::association::Local;
use crate::association::broadcast::{Listener, authenticate};
use crate::association::exchange::{Credentials, Nonce};
use crate::association::symmetric::Association;
use crate::cli::translate;
use crate::config::{Layers, Settings};
use crate::protocol::auth::{KeyFormat, parse_keys};
use crate::protocol::control;
use crate::protocol::frame::Layout;
use crate::protocol::headers::Ipv4;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::{SessionKeys, records};
use crate::protocol::plain::PlainFrame;
use crate::refclock::gpsd::{ShmRecord, SockSample};
use crate::refclock::ubx;
use crate::simulator::encode;
use crate::text::decode;
use crate::time::leap_file::LeapTable;
use crate::time::sample::Sample;
use crate::time::snapshot::Snapshot;
use crate::time::{NANOS, Stamp};
use crate::timekeeper::replay::Replay;
use crate::timekeeper::{Event, Timekeeper};

/// The responder never makes a reply that is malformed or longer than its request.
fn answer(frame: &[u8]) {
    thread_local!(static PATH: RefCell<FramePath> = RefCell::default());
    let mut bytes = FramePath::steer(frame);
    let length = PATH.with_borrow_mut(|path| path.answer(&mut [&mut bytes]))[0];
    assert!(length <= frame.len());
    assert!(
        length == 0
            || Layout::parse(&bytes[..length])
                .unwrap()
                .has_valid_checksums(&bytes)
    );
}

pub fn frames(data: &[u8]) {
    let _ = Layout::parse(data).map(|layout| layout.has_valid_checksums(data));
    answer(data);
}

/// As a request, a reply, a peer's packet, a broadcast and a control message.
pub fn ntp(data: &[u8]) {
    // Padding lets a short packet reach the responder, as it would through a socket.
    let mut frame = FramePath::frame(data);
    frame.resize(frame.len().max(size_of::<PlainFrame<Ipv4>>()), 0);
    answer(&frame);
    let _ = control::Request::parse(data).map(|request| request.answer(0, request.data));
    let local = Local {
        snapshot: Snapshot::example(1_900_000_000, None, false),
        earliest: 1_800_000_000,
        address: [192, 0, 2, 1].into(),
    };
    let session = Session {
        keys: SessionKeys::EXAMPLE,
        cookies: [vec![0; 100]].into(),
    };
    for (spec, credentials) in [
        ("ntp:a", Credentials::None),
        ("ntp:a", Credentials::Nts(session)),
        ("peer:a", Credentials::None),
    ] {
        let mut association =
            Association::new(&spec.parse().unwrap(), [192, 0, 2, 2].into(), credentials);
        let request = association
            .transmit(&local, Nonce::default(), Stamp::new(0))
            .unwrap();
        let mut reply = data.to_vec();
        reply
            .get_mut(24..32)
            .into_iter()
            .for_each(|origin| origin.copy_from_slice(&request[40..48]));
        let _ = association.receive(&local, &reply, Stamp::new(NANOS));
        assert!(association.wait(Stamp::new(NANOS)).is_finite());
    }
    if let Ok(header) = authenticate(data, &mut Credentials::None) {
        let _ =
            Listener::new(local.address, &Sample::default()).hear(&local, &header, Stamp::new(0));
    }
}

pub fn nts_records(data: &[u8]) {
    if let Some(records) = records::parse(data) {
        let _ = (
            records::refusal(&records),
            records::Grant::from_response(&records),
        );
    }
}

/// Gives a timekeeper a pulse and one piece each second.
fn keep_time(spec: &str, pieces: impl Iterator<Item = Vec<u8>>) {
    let mut keeper = Timekeeper::new(&Settings::default(), vec![spec.parse().unwrap()]);
    for (piece, second) in pieces.zip(0..64) {
        let at = Stamp::from_parts(second, NANOS / 5);
        keeper.handle(Stamp::from_parts(second, 0), &Event::Pulse(0));
        keeper.handle(at, &Event::Serial(0, piece));
        keeper.tick(at).read(at);
    }
    keeper.report();
}

pub fn nmea(data: &[u8]) {
    keep_time("gps:a", [data.to_vec()].into_iter());
    keep_time(
        "gps:a,pps=dcd",
        String::from_utf8_lossy(data).lines().map(encode::sentence),
    );
}

pub fn ubx(data: &[u8]) {
    const KINDS: [([u8; 2], u8); 4] = [
        (ubx::NAV_PVT, 92),
        (ubx::NAV_TIMEUTC, 20),
        (ubx::NAV_TIMELS, 24),
        (ubx::TIM_TP, 16),
    ];
    let frame = |chunk: &[u8; 25]| {
        let (kind, length) = KINDS[usize::from(chunk[0] % 4)];
        encode::ubx_frame(
            kind,
            length,
            &[(0, &chunk[1..=usize::from(length.min(24))])],
        )
    };
    keep_time("gps:a", [data.to_vec()].into_iter());
    keep_time("gps:a,pps=dcd", data.as_chunks().0.iter().map(frame));
}

pub fn spectracom(data: &[u8]) {
    keep_time("spectracom:a,year=2030", data.chunks(26).map(Vec::from));
}

pub fn traces(data: &[u8]) {
    let mut replay = Replay::new(Vec::new(), None).unwrap();
    for line in String::from_utf8_lossy(data).lines() {
        let _ = replay
            .line(line)
            .map(|answer| answer.map(|answer| answer.to_string()));
    }
}

pub fn key_files(data: &[u8]) {
    for format in [None, Some(KeyFormat::Chrony), Some(KeyFormat::Ntpd)] {
        let keys = decode(data)
            .and_then(|text| parse_keys(&text, format))
            .unwrap_or_default();
        keys.values()
            .for_each(|key| key.append_mac(&mut vec![0; 48]));
    }
}

pub fn leap_files(data: &[u8]) {
    let _ = decode(data)
        .and_then(|text| LeapTable::parse(&text))
        .map(|table| table.next_leap(0));
}

/// Our own settings, chrony's and ntpd's, and gpsd's two records.
pub fn settings(data: &[u8]) {
    if let Ok(text) = decode(data) {
        let _ = (
            Layers::from_file(&text).and_then(|layers| layers.finish()),
            translate::translate(&text),
        );
    }
    let _ = SockSample::parse(data).map(|sample| sample.pulse());
    let mut record = ShmRecord::default();
    record
        .as_mut_bytes()
        .iter_mut()
        .zip(data)
        .for_each(|(to, from)| *to = *from);
    record.comparison();
}
