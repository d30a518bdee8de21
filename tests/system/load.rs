//! `tockd-load`, against our own server and chrony.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use hdrhistogram::serialization::interval_log::IntervalLogIterator;

use crate::clients::query;
use crate::support::host::{CROWD, CROWD_V6, Host, SERVER, SERVER_V6};
use crate::support::server::{Server, number_at};
use crate::support::{eventually, peers};

#[test]
fn every_mode_gets_only_valid_replies_from_both_servers() {
    on_test_hosts!(alone);
    for is_tockd in [true, false] {
        let (host, client) = Host::pair(1);
        let [cert, key] = host.certificate(30);
        let _server = if is_tockd {
            let flags = format!(
                "--source local --interface eth0 --set limit.enabled=false \
                 --set nts.cert={cert} --set nts.key={key}"
            );
            Server::start(&host, &flags).process
        } else {
            let directives =
                format!("local stratum 1\nallow\nntsservercert {cert}\nntsserverkey {key}");
            peers::chronyd(&host, "", &directives)
        };
        eventually("it answers", 10, || {
            query(&client, &format!("{SERVER} --nts --trust {cert}"))
        });
        for (flags, least_replies) in [
            (format!("{SERVER} --rate 2000"), 990),
            (format!("{SERVER_V6} --rate 1000 --ramp-to 3000"), 990),
            (
                format!("{SERVER} --rate 2000 --interface eth0 --from {CROWD}"),
                990,
            ),
            (format!("{SERVER_V6} --rate 2000 --interface eth0"), 990),
            (format!("{SERVER} --rate 2000 --nts --trust {cert}"), 990),
            (
                format!("{SERVER} --rate 200 --interleaved --from {CROWD}"),
                95,
            ),
            (
                format!("{SERVER} --closed-loop --interface eth0 --from {CROWD}"),
                200,
            ),
            (
                format!("{SERVER_V6} --closed-loop --interface eth0 --from {CROWD_V6}"),
                200,
            ),
            (
                format!(
                    "{SERVER} --closed-loop --interface eth0 --from {CROWD} --mix --nts --aead 15 --trust {cert}"
                ),
                200,
            ),
            (
                format!(
                    "{SERVER} --closed-loop --interface eth0 --from {CROWD} --nts --trust {cert}"
                ),
                200,
            ),
        ] {
            let result = client
                .run(&format!("tockd-load --json --duration 0.5 {flags}"))
                .json();
            let number = |pointer| number_at(&result, pointer);
            assert!(
                number("/replies") >= 0.8 * f64::from(least_replies)
                    && number("/invalid") == 0.0
                    && number("/loss") < if flags.contains("--mix") { 0.01 } else { 0.2 },
                "{flags}: {result}"
            );
            assert!(
                number("/offset/p50") <= number("/round_trip/p99")
                    && (number("/interleaved") > 0.0) == flags.contains("interleaved"),
                "{flags}: {result}"
            );
        }
    }
}

/// A mock server. Of every four replies the first is good, the second has a wrong origin
/// timestamp, the third is unsynchronised and the fourth is too long.
fn answer_badly(socket: UdpSocket) {
    const ORIGIN: usize = 24;
    const RECEIVE: usize = 32;
    const TRANSMIT: usize = 40;
    const HEADER_LENGTH: usize = 48;
    const V4_SERVER_MODE: u8 = 0x24;
    const LEAP_UNSYNCHRONISED: u8 = 0xc0;
    let mut packet = [0; HEADER_LENGTH + 4];
    for turn in 0..1000 {
        let Ok((_, client)) = socket.recv_from(&mut packet) else {
            break;
        };
        packet[..2].copy_from_slice(&[V4_SERVER_MODE, 1]);
        packet.copy_within(TRANSMIT..HEADER_LENGTH, ORIGIN);
        packet.copy_within(TRANSMIT..HEADER_LENGTH, RECEIVE);
        let mut length = HEADER_LENGTH;
        match turn % 4 {
            0 => {}
            1 => packet[ORIGIN] ^= 1,
            2 => packet[0] |= LEAP_UNSYNCHRONISED,
            _ => length = packet.len(),
        }
        socket.send_to(&packet[..length], client).unwrap();
    }
}

#[test]
fn wrong_replies_are_counted_and_a_far_target_is_refused() {
    on_test_hosts!();
    let host = Host::new();
    let mock = host.within(|| UdpSocket::bind("127.0.0.1:123")).unwrap();
    mock.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let mock = std::thread::spawn(move || answer_badly(mock));
    let result = host
        .run(
            "tockd-load 127.0.0.1 --json --rate 40 --duration 0.99 \
             --report report.html --histogram-log run.hlog",
        )
        .json();
    let sent = result["sent"].as_u64().unwrap();
    assert_eq!(result["replies"], sent.div_ceil(4));
    assert_eq!(result["unsynchronised"], (sent + 1) / 4);
    assert_eq!(result["invalid"], sent / 2);
    mock.join().unwrap();

    assert_eq!(
        fs::read_to_string(host.folder().join("report.html"))
            .unwrap()
            .matches("<svg")
            .count(),
        3
    );
    let log = fs::read(host.folder().join("run.hlog")).unwrap();
    assert_eq!(
        IntervalLogIterator::new(&log).map(Result::unwrap).count(),
        2
    );
    // This host has no route out, so even a broken guard could send nothing.
    assert!(
        host.run("tockd-load 198.51.100.1")
            .err
            .contains("--allow-remote")
            && !host.run("tockd-load").is_success
    );
}
