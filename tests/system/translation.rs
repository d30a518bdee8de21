//! Translated access rules, judged by real chrony.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::clients::{V4_CLIENT_MODE, request, socket};
use crate::support::host::{CLIENT_V6, Host, SERVER, SERVER_V6};
use crate::support::server::Server;
use crate::support::{peers, wait_until};

const CONFIGURATIONS: u64 = 12;
const CLIENTS: usize = 100;

/// Addresses differ in only a few bits, so that rules overlap and clients fall on every side.
fn any_address(random: &mut fastrand::Rng) -> IpAddr {
    let bits = random.u32(..) & 0x0021_8193;
    if random.u8(..4) == 0 {
        Ipv6Addr::from_bits(0xfd00 << 112 | u128::from(bits) << 80 | 4).into()
    } else {
        Ipv4Addr::from_bits(0x0a40_0004 | bits).into()
    }
}

fn any_rule(random: &mut fastrand::Rng) -> String {
    let verb = random.choice(["allow", "allow", "allow all", "deny", "deny", "deny all"]);
    let subnet = match (any_address(random), random.u8(..10)) {
        (_, 0) => String::new(),
        (address, 1) => address.to_string(),
        (IpAddr::V4(address), 2) => format!("10.{}", address.octets()[1]),
        (IpAddr::V4(address), _) => format!("{address}/{}", random.u8(9..=32)),
        (IpAddr::V6(address), _) => format!("{address}/{}", random.u8(24..=49)),
    };
    format!("{} {subnet}\n", verb.unwrap())
}

/// Those of `addresses` that get a reply.
fn served(client: &Host, addresses: &[IpAddr]) -> Vec<IpAddr> {
    let ask = |address: &IpAddr| {
        let socket = match address {
            IpAddr::V4(_) => socket(client, &format!("{address}:0"), &format!("{SERVER}:123")),
            IpAddr::V6(_) => socket(
                client,
                &format!("[{address}]:0"),
                &format!("[{SERVER_V6}]:123"),
            ),
        };
        socket.send(&request(V4_CLIENT_MODE)).unwrap();
        socket.set_nonblocking(true).unwrap();
        (*address, socket)
    };
    let asked: Vec<_> = addresses.iter().map(ask).collect();
    std::thread::sleep(Duration::from_millis(700));
    let answered = asked
        .iter()
        .filter(|(_, socket)| socket.recv(&mut [0; 48]).is_ok());
    answered.map(|(address, _)| *address).collect()
}

#[test]
fn random_access_rules_serve_exactly_whom_chrony_serves() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    host.ip(&format!("route add fd00::/16 via {CLIENT_V6}"));
    client.ip("route add local fd00::/16 dev lo");
    client.sysctl("net/ipv6/ip_nonlocal_bind", "1");
    let first_seed: u64 = std::env::var("TOCKD_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut served_in_all = 0;
    for seed in 0..CONFIGURATIONS {
        let mut random = fastrand::Rng::with_seed(first_seed * CONFIGURATIONS + seed);
        let rules: String = (0..random.u8(2..12))
            .map(|_| any_rule(&mut random))
            .collect();
        let rules = format!("{rules}allow 127.0.0.1\nallow ::1\nlocal stratum 5\n");
        let addresses: Vec<_> = (0..CLIENTS).map(|_| any_address(&mut random)).collect();

        let chrony = peers::chronyd(&host, "", &rules);
        wait_until("chrony answers", 10, || {
            host.run("tockd query 127.0.0.1").is_success
        });
        let expected = served(&client, &addresses);
        drop(chrony);

        host.write("rules.conf", &rules);
        host.write(
            "t.toml",
            host.run("tockd check --translate rules.conf").success(),
        );
        let _server = Server::start(&host, "--config t.toml").synchronised(5);
        assert_eq!(served(&client, &addresses), expected, "{rules}");
        served_in_all += expected.len();
    }
    let asked = CLIENTS * CONFIGURATIONS as usize;
    assert!(
        (asked / 10..asked * 9 / 10).contains(&served_in_all),
        "{served_in_all}"
    );
}
