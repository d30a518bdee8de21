//! Ways to ask a server from a test host.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::support::host::Host;
use crate::support::peers::chrony_file;
use crate::support::server::number_at;

/// The name of each path on which a request to `eth0` can be answered, and the flags for it.
pub const PATHS: [(&str, &str); 3] = [
    ("socket", ""),
    ("xdp", "--interface eth0"),
    ("kernel", "--interface eth0 --set xdp.answer_in_kernel=true"),
];

/// The first byte of a version 4 client request: leap 0, version 4, mode 3.
pub const V4_CLIENT_MODE: u8 = 0x23;

/// A bare request whose first byte is `flags`, with a random transmit timestamp.
pub fn request(flags: u8) -> Vec<u8> {
    [&[flags][..], &[0; 39], &fastrand::u64(1..).to_be_bytes()].concat()
}

/// A UDP socket on `host`. It is connected, so that a reply from any other address is dropped.
pub fn socket(host: &Host, from: &str, to: &str) -> UdpSocket {
    let socket = host.within(|| UdpSocket::bind(from)).unwrap();
    socket.connect(to).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(700)))
        .unwrap();
    socket
}

/// Sends `request`, and returns the reply if one comes in time.
pub fn exchange(socket: &UdpSocket, request: &[u8]) -> Option<Vec<u8>> {
    let mut reply = [0; 2048];
    socket.send(request).ok()?;
    let length = socket.recv(&mut reply).ok()?;
    Some(reply[..length].to_vec())
}

/// The answer of `tockd query --json`, if it succeeds.
pub fn query(host: &Host, arguments: &str) -> Option<Value> {
    let run = host.run(&format!("tockd query --json --timeout 0.7 {arguments}"));
    run.is_success.then(|| run.json())
}

/// Asserts that the quickest of a few answers has `true_offset` within its bound, and returns it.
#[track_caller]
pub fn assert_bound_holds(host: &Host, arguments: &str, true_offset: f64) -> Value {
    let best = (0..4)
        .filter_map(|_| query(host, arguments))
        .min_by(|a, b| number_at(a, "/delay").total_cmp(&number_at(b, "/delay")))
        .expect("an answer");
    let error = number_at(&best, "/offset") - true_offset;
    assert!(error.abs() <= number_at(&best, "/bound"), "{best}");
    best
}

/// Like `assert_bound_holds`, and also asserts that the bound is under `largest_bound`.
#[track_caller]
pub fn assert_offset(host: &Host, arguments: &str, true_offset: f64, largest_bound: f64) -> Value {
    let best = assert_bound_holds(host, arguments, true_offset);
    assert!(number_at(&best, "/bound") < largest_bound, "{best}");
    best
}

/// How far ahead real chrony finds the server that `directives` name, if it accepts it.
pub fn chrony_offset(host: &Host, name: &str, seconds: u32, directives: &str) -> Option<f64> {
    let run = host.run(&format!(
        "chronyd -Q -t {seconds} -u root -f {}",
        chrony_file(host, name, directives)
    ));
    println!("{}", run.err);
    let (_, rest) = run.err.split_once("System clock wrong by ")?;
    rest.split(' ').next()?.parse().ok()
}

/// How many UDP datagrams the host's kernel has handed to sockets, over IPv4 and IPv6.
pub fn udp_datagrams(host: &Host) -> u64 {
    let read = |name| {
        let path = format!("/proc/thread-self/net/{name}");
        host.within(|| std::fs::read_to_string(path)).unwrap()
    };
    let first_number =
        |row: &str| -> u64 { row.split_whitespace().nth(1).unwrap().parse().unwrap() };
    let v4 = read("snmp");
    let v6 = read("snmp6");
    // For IPv4 a row of names comes before the row of numbers, whose first is InDatagrams.
    let v4_row = v4.lines().filter(|line| line.starts_with("Udp: ")).nth(1);
    let v6_row = v6.lines().find(|line| line.starts_with("Udp6InDatagrams"));
    first_number(v4_row.unwrap()) + first_number(v6_row.unwrap())
}
