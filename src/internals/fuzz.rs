//! The fuzz targets: one entry point for each parser. None of them may panic on any input.
//! Where a checksum or a nonce would stop the fuzzer at the first check, the target supplies it.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use zerocopy::IntoBytes;

use super::FramePath;
use crate::association::Association;
use crate::association::Credentials;
use crate::association::Local;
use crate::association::broadcast::{Listener, authenticate};
use crate::association::exchange::Nonce;
use crate::cli::translate::{Dialect, Files, translate};
use crate::config::source::SourceId;
use crate::config::{Layers, Settings};
use crate::protocol::auth::{KeyFormat, parse_keys};
use crate::protocol::control;
use crate::protocol::frame::Layout;
use crate::protocol::headers::Ipv4;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::grant::Grant;
use crate::protocol::nts::pool::PoolTokens;
use crate::protocol::nts::request::Decision;
use crate::protocol::nts::{Aead, SessionKeys, records};
use crate::protocol::plain::PlainFrame;
use crate::protocol::ptp;
use crate::protocol::trailer::Trailer;
use crate::refclock::gpsd::{ShmRecord, SockSample};
use crate::refclock::ubx;
use crate::simulator::encode;
use crate::text::decode;
use crate::time::leap_file::LeapTable;
use crate::time::sample::Sample;
use crate::time::snapshot::Snapshot;
use crate::time::{NANOS, Stamp};
use crate::timekeeper::replay::Replay;
use crate::timekeeper::{Event, SourceEvent, Timekeeper};

/// Where two timestamps lie in an NTP header (RFC 5905 section 7.3).
const ORIGIN_TIMESTAMP: Range<usize> = 24..32;
const TRANSMIT_TIMESTAMP: Range<usize> = 40..48;
/// The most seconds that a simulated receiver runs for on one input.
const MAX_SECONDS: i64 = 64;
/// The length of a Spectracom message, with its carriage returns and line feeds.
const SPECTRACOM_LENGTH: usize = 26;

/// Checks that the reply to a frame, if there is one, is well formed and no longer than the frame.
fn check_reply(frame: &[u8]) {
    thread_local!(static PATH: RefCell<FramePath> = RefCell::default());
    let mut bytes = FramePath::steer(frame);
    let length = PATH.with_borrow_mut(|path| path.answer(&mut [&mut bytes]))[0];
    assert!(length <= frame.len());
    if length > 0 {
        let layout = Layout::parse(&bytes[..length]).unwrap();
        assert!(layout.has_valid_checksums(&bytes));
    }
}

/// Takes the input as an Ethernet frame.
pub fn frames(data: &[u8]) {
    if let Some(layout) = Layout::parse(data) {
        layout.has_valid_checksums(data);
    }
    check_reply(data);
}

/// Takes the input as a request, a control message, a reply, a peer's packet, a broadcast and a
/// PTP message.
pub fn ntp(data: &[u8]) {
    // Padding lets a short packet reach the responder, as it would through a socket.
    let mut frame = FramePath::frame(data);
    frame.resize(frame.len().max(size_of::<PlainFrame<Ipv4>>()), 0);
    check_reply(&frame);
    if let Some(request) = control::Request::parse(data) {
        request.answer(0, request.data);
    }
    check_over_ptp(data);

    let local = Local {
        snapshot: Snapshot::example(1_900_000_000, None, false),
        earliest: 1_800_000_000,
        address: [192, 0, 2, 1].into(),
    };
    receive_as_reply(data, &local, "ntp:a", Credentials::None);
    for aead in Aead::ALL {
        let session = Session {
            keys: SessionKeys::example(aead),
            cookies: [vec![0; 100]].into(),
        };
        receive_as_reply(data, &local, "ntp:a", Credentials::Nts(session));
    }
    receive_as_reply(data, &local, "peer:a", Credentials::None);
    if let Ok(header) = authenticate(data, &mut Credentials::None) {
        let mut listener = Listener::new(local.address, &Sample::default());
        let _ = listener.hear(&local, &header, Stamp::new(0));
    }
}

/// Takes the input as a PTP message, and as the NTP packet in one.
fn check_over_ptp(data: &[u8]) {
    if let Some(message) = ptp::Message::parse(data) {
        let packet = ptp::Transport::Ptp.packet_in(data).unwrap();
        assert_eq!(message.wrapping.wrap(packet, 0).unwrap().len(), data.len());
    }
    if let Some(trailer) = Trailer::of_packet(data) {
        ptp::correction_field(&trailer, i64::MAX >> 16);
    }
}

/// Gives the input to a new association, with the origin timestamp that its request calls for.
fn receive_as_reply(data: &[u8], local: &Local, spec: &str, credentials: Credentials) {
    let remote = [192, 0, 2, 2].into();
    let mut association = Association::new(&spec.parse().unwrap(), remote, credentials);
    let request = association
        .transmit(local, Nonce::default(), Stamp::new(0))
        .unwrap();
    let mut reply = data.to_vec();
    if let Some(origin) = reply.get_mut(ORIGIN_TIMESTAMP) {
        origin.copy_from_slice(&request[TRANSMIT_TIMESTAMP]);
    }
    let _ = association.receive(local, &reply, Stamp::new(NANOS));
    assert!(association.seconds_until_due(Stamp::new(NANOS)).is_finite());
}

/// Takes the input as an NTS key exchange request, as a response, and as a file of pool tokens.
pub fn nts_records(data: &[u8]) {
    let _ = PoolTokens::parse(&String::from_utf8_lossy(data));
    Decision::on(data, &PoolTokens::parse("a").unwrap());
    if let Some(records) = records::parse(data) {
        let _ = Grant::from_response(&records, &Aead::ALL);
    }
}

/// Runs a timekeeper on one receiver, which gives a pulse and one of `reads` each second.
fn run_receiver(spec: &str, reads: impl IntoIterator<Item = Vec<u8>>) {
    let mut keeper = Timekeeper::new(&Settings::default(), vec![spec.parse().unwrap()]);
    let id = SourceId::new(0);
    for (bytes, second) in reads.into_iter().zip(0..MAX_SECONDS) {
        let pulse_at = Stamp::from_parts(second, 0);
        let read_at = Stamp::from_parts(second, NANOS / 5);
        keeper.handle(pulse_at, &Event::Source(id, SourceEvent::Pulse));
        keeper.handle(read_at, &Event::Source(id, SourceEvent::Serial(bytes)));
        keeper.tick(read_at).read(read_at);
        keeper.report();
    }
}

/// Takes the input as raw serial bytes, and each of its lines as the body of a sentence.
pub fn nmea(data: &[u8]) {
    run_receiver("gps:a", [data.to_vec()]);
    let text = String::from_utf8_lossy(data);
    run_receiver("gps:a,pps=dcd", text.lines().map(encode::sentence));
}

/// Takes the input as raw serial bytes, and in chunks as the contents of UBX frames.
pub fn ubx(data: &[u8]) {
    run_receiver("gps:a", [data.to_vec()]);
    let (chunks, _) = data.as_chunks();
    run_receiver("gps:a,pps=dcd", chunks.iter().map(ubx_frame));
}

/// A valid frame. The first byte chooses its type and the second may change its length, and its
/// payload starts with the rest.
fn ubx_frame([choice, other_length, payload @ ..]: &[u8; 54]) -> Vec<u8> {
    const TYPES_AND_LENGTHS: [([u8; 2], usize); 12] = [
        (ubx::NAV_PVT, 92),
        (ubx::NAV_TIMEUTC, 20),
        (ubx::NAV_TIMEGPS, 16),
        (ubx::NAV_TIMELS, 24),
        (ubx::TIM_TP, 16),
        (ubx::NAV_SOL, 52),
        (ubx::NAV_STATUS, 16),
        (ubx::NAV_SAT, 44),
        (ubx::NAV_SVINFO, 44),
        (ubx::MON_HW, 60),
        (ubx::MON_RF, 52),
        (ubx::SEC_SIG, 12),
    ];
    let (kind, usual_length) = TYPES_AND_LENGTHS[usize::from(*choice) % TYPES_AND_LENGTHS.len()];
    let length = other_length
        .checked_sub(128)
        .map_or(usual_length, usize::from);
    encode::ubx_frame(kind, length, &[(0, &payload[..payload.len().min(length)])])
}

pub fn spectracom(data: &[u8]) {
    let reads = data.chunks(SPECTRACOM_LENGTH).map(Vec::from);
    run_receiver("spectracom:a,year=2030", reads);
}

/// Takes the input as a trace, and carries on past its bad lines.
pub fn traces(data: &[u8]) {
    let mut replay = Replay::new(Vec::new(), None).unwrap();
    for line in String::from_utf8_lossy(data).lines() {
        if let Ok(Some(answer)) = replay.feed_line(line) {
            let _ = answer.to_string();
        }
    }
}

/// Takes the input as a key file in each format, and signs a packet with each of its keys.
pub fn key_files(data: &[u8]) {
    let Ok(text) = decode(data) else {
        return;
    };
    for format in [None, Some(KeyFormat::Chrony), Some(KeyFormat::Ntpd)] {
        for key in parse_keys(&text, format).unwrap_or_default().values() {
            key.append_mac(&mut vec![0; 48]);
        }
    }
}

pub fn leap_files(data: &[u8]) {
    if let Ok(table) = decode(data).and_then(|text| LeapTable::parse(&text)) {
        table.next_leap(0);
    }
}

/// A disk on which one text is the only file, whose name is `a`.
struct OneFile<'a>(&'a str);

impl Files for OneFile<'_> {
    fn read(&self, path: &Path) -> anyhow::Result<String> {
        anyhow::ensure!(path == Path::new("a"), "there is no such file");
        Ok(self.0.into())
    }

    fn matching(&self, _: &str) -> anyhow::Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }
}

/// Takes the input as a configuration file of tockd, chrony or ntpd, and as gpsd's two records.
pub fn settings(data: &[u8]) {
    if let Ok(text) = decode(data) {
        let _ = Layers::from_file(&text).and_then(|layers| layers.finish());
        for dialect in [None, Some(Dialect::Chrony), Some(Dialect::Ntpd)] {
            let _ = translate(&OneFile(&text), Path::new("a"), dialect);
        }
    }
    if let Some(sample) = SockSample::parse(data) {
        sample.pulse();
    }
    let mut record = ShmRecord::default();
    for (to, from) in record.as_mut_bytes().iter_mut().zip(data) {
        *to = *from;
    }
    record.comparison();
}
