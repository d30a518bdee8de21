//! Ways to ask a server from a test host.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::support::host::Host;
use crate::support::peers::chrony_file;

/// The flags for each way in which a request on `eth0` can be answered, with that path's name.
pub const PATHS: [(&str, &str); 3] = [
    ("socket", ""),
    ("xdp", "--interface eth0"),
    ("kernel", "--interface eth0 --set xdp.answer_in_kernel=true"),
];

pub fn request(flags: u8) -> Vec<u8> {
    [&[flags][..], &[0; 39], &fastrand::u64(1..).to_be_bytes()].concat()
}

/// Connected, so that a reply from any other address is not heard.
pub fn socket(host: &Host, from: &str, to: &str) -> UdpSocket {
    let socket = host.within(|| UdpSocket::bind(from)).unwrap();
    socket.connect(to).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(700)))
        .unwrap();
    socket
}

pub fn exchange(socket: &UdpSocket, request: &[u8]) -> Option<Vec<u8>> {
    let mut reply = [0; 2048];
    socket.send(request).ok()?;
    socket
        .recv(&mut reply)
        .ok()
        .map(|length| reply[..length].to_vec())
}

pub fn query(host: &Host, arguments: &str) -> Option<Value> {
    let run = host.run(&format!("tockd query --json --timeout 0.7 {arguments}"));
    run.is_success.then(|| run.json())
}

/// Asserts that the quickest of a few answers is within its bound of `truth`, and gives it.
#[track_caller]
pub fn assert_offset(host: &Host, arguments: &str, truth: f64, largest_bound: f64) -> Value {
    let number = |answer: &Value, name: &str| answer[name].as_f64().unwrap();
    let answers = (0..4).filter_map(|_| query(host, arguments));
    let best = answers
        .min_by(|a, b| number(a, "delay").total_cmp(&number(b, "delay")))
        .expect("an answer");
    assert!(
        (number(&best, "offset") - truth).abs() <= number(&best, "bound")
            && number(&best, "bound") < largest_bound,
        "{best}"
    );
    best
}

/// How far ahead real chrony finds the server that `directives` name, if it accepts it.
pub fn chrony_offset(host: &Host, name: &str, seconds: u32, directives: &str) -> Option<f64> {
    let run = host.run(&format!(
        "chronyd -Q -t {seconds} -u root -f {}",
        chrony_file(host, name, directives)
    ));
    println!("{}", run.err);
    run.err
        .split("System clock wrong by ")
        .nth(1)?
        .split(' ')
        .next()?
        .parse()
        .ok()
}

/// The datagrams that the kernel has handed to sockets.
pub fn udp_datagrams(host: &Host) -> u64 {
    let [v4, v6] = host.within(|| {
        ["snmp", "snmp6"]
            .map(|name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap())
    });
    let rows = [
        v4.lines().filter(|line| line.starts_with("Udp: ")).nth(1),
        v6.lines().find(|line| line.starts_with("Udp6InDatagrams")),
    ];
    rows.iter()
        .map(|row| {
            row.unwrap()
                .split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<u64>()
                .unwrap()
        })
        .sum()
}
