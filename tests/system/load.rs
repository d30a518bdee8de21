//! `tockd-load`, against our own server and chrony.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use crate::support::host::{CROWD, Host, SERVER, SERVER_V6};
use crate::support::peers;
use crate::support::server::Server;

#[test]
fn every_mode_gets_only_valid_replies_from_both_servers() {
    on_test_hosts!(alone);
    for is_ours in [true, false] {
        let (host, client) = Host::pair(1);
        let [cert, key] = host.certificate(30);
        let _ours = is_ours.then(|| Server::start(&host, &format!("--source local --interface eth0 --set limit.enabled=false --set nts.cert={cert} --set nts.key={key}")));
        let _theirs = (!is_ours).then(|| {
            peers::chronyd(
                &host,
                "",
                &format!("local stratum 1\nallow\nntsservercert {cert}\nntsserverkey {key}"),
            )
        });
        crate::support::eventually("it answers", 10, || {
            crate::clients::query(&client, &format!("{SERVER} --nts --trust {cert}"))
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
                format!(
                    "{SERVER} --closed-loop --interface eth0 --from {CROWD} --nts --trust {cert}"
                ),
                200,
            ),
        ] {
            let result = client
                .run(&format!("tockd-load --json --duration 0.5 {flags}"))
                .json();
            let number = |pointer| result.pointer(pointer).unwrap().as_f64().unwrap();
            assert!(
                number("/replies") >= 0.8 * f64::from(least_replies)
                    && number("/invalid") == 0.0
                    && number("/loss") < 0.2,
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

#[test]
fn wrong_replies_are_counted_and_a_far_target_is_refused() {
    on_test_hosts!();
    let host = Host::new();
    let mock = host.within(|| UdpSocket::bind("127.0.0.1:123")).unwrap();
    mock.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let answer = move || {
        let mut packet = [0; 52];
        for turn in 0..1000 {
            let Ok((_, client)) = mock.recv_from(&mut packet) else {
                break;
            };
            packet[..2].copy_from_slice(&[0x24, 1]);
            [24, 32]
                .into_iter()
                .for_each(|field| packet.copy_within(40..48, field));
            packet[24] ^= u8::from(turn % 4 == 1);
            packet[0] |= if turn % 4 == 2 { 0xc0 } else { 0 };
            mock.send_to(&packet[..if turn % 4 == 3 { 52 } else { 48 }], client)
                .unwrap();
        }
    };
    let mock = std::thread::spawn(answer);
    let result = host
        .run("tockd-load 127.0.0.1 --json --rate 40 --duration 0.99 --report report.html --histogram-log run.hlog")
        .json();
    let sent = result["sent"].as_u64().unwrap();
    assert_eq!(
        [
            &result["replies"],
            &result["unsynchronised"],
            &result["invalid"]
        ],
        [sent.div_ceil(4), (sent + 1) / 4, sent / 2]
    );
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
        hdrhistogram::serialization::interval_log::IntervalLogIterator::new(&log)
            .map(Result::unwrap)
            .count(),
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
