//! ntpd's `restrict`, which says who is served, and `interface`, which says where it listens.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;

use super::draft::EVERYONE;
use super::words::Words;

/// Flags that ask for what tockd always does.
const IMPLIED_FLAGS: [&str; 11] = [
    "nomodify",
    "noquery",
    "notrap",
    "nopeer",
    "noepeer",
    "limited",
    "kod",
    "lowpriotrap",
    "nomrulist",
    "serverresponse",
    "fuzz",
];
const LOOPBACK: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

/// Whether a `restrict` line keeps time from its addresses. tockd cannot demand authentication or
/// the latest version, so it serves no one of whom ntpd demands them.
pub fn denies(line: &str) -> bool {
    let words = Words::of(line).0;
    ["ignore", "noserve", "notrust", "version"]
        .iter()
        .any(|flag| words.contains(flag))
}

/// Whether each prefix is served. ntpd serves whoever no line names.
pub struct Restrictions(BTreeMap<IpNet, bool>);

impl Restrictions {
    pub fn new() -> Self {
        Self(EVERYONE.map(|all| (all, true)).into())
    }

    /// Takes the words after `restrict`. Lines for the same prefix add up their flags.
    pub fn restrict(&mut self, is_denied: bool, words: &mut Words<'_>) -> Result<()> {
        let nets = prefixes(words)?;
        if words.flag("ntpport") && !is_denied {
            bail!("tockd cannot serve only the clients that send from port 123");
        }
        words.ignore(&IMPLIED_FLAGS, &["ippeerlimit"]);
        words.ignore(&["ignore", "noserve", "non-ntpport"], &[]);
        for net in nets {
            *self.0.entry(net).or_insert(true) &= !is_denied;
        }
        Ok(())
    }

    /// Takes the words after NTPsec's `unrestrict`, which without flags deletes an entry.
    pub fn unrestrict(&mut self, words: &mut Words<'_>) -> Result<()> {
        let nets = prefixes(words)?;
        if words.0.is_empty() {
            self.0
                .retain(|net, _| !nets.contains(net) || net.prefix_len() == 0);
        }
        words.ignore(&IMPLIED_FLAGS, &[]);
        Ok(())
    }

    /// The allowed and the denied prefixes.
    pub fn into_lists(self) -> [Vec<IpNet>; 2] {
        [true, false].map(|wanted| {
            let chosen = self.0.iter().filter(|(_, is_served)| **is_served == wanted);
            chosen.map(|(net, _)| *net).collect()
        })
    }
}

fn prefixes(words: &mut Words<'_>) -> Result<Vec<IpNet>> {
    let (only_ipv4, only_ipv6) = (words.flag("-4"), words.flag("-6"));
    let mask = words.value("mask");
    let mut nets = match (words.next()?, mask) {
        ("default", _) => EVERYONE.into(),
        // This concerns the replies of our own servers, which tockd never restricts.
        ("source", _) => Vec::new(),
        ("localhost", None) => LOOPBACK.map(IpNet::from).into(),
        (address, Some(mask)) => vec![IpNet::with_netmask(address.parse()?, mask.parse()?)?],
        (address, None) => {
            let net = address.parse().ok();
            let net = net.or(address.parse::<IpAddr>().ok().map(IpNet::from));
            vec![net.context("tockd takes no host names here; write its address")?]
        }
    };
    nets.retain(|net| {
        if net.addr().is_ipv4() {
            !only_ipv6
        } else {
            !only_ipv4
        }
    });
    Ok(nets.iter().map(IpNet::trunc).collect())
}

/// The addresses on which ntpd answers. Once there is any `interface` line, those are loopback and
/// whatever a `listen` has matched last.
#[derive(Default)]
pub struct Listening(Option<Vec<IpAddr>>);

impl Listening {
    /// Takes the words after `interface`.
    pub fn add(&mut self, words: &mut Words<'_>) -> Result<()> {
        let addresses = self.0.get_or_insert_with(|| LOOPBACK.into());
        let listens = words.next()? == "listen";
        let [any_ipv4, any_ipv6] = EVERYONE.map(|all| all.addr());
        let matched = match words.next()? {
            // ntpd answers nothing on its wildcard sockets.
            "wildcard" => Vec::new(),
            "lo" => LOOPBACK.into(),
            "all" => vec![any_ipv4, any_ipv6],
            "ipv4" => vec![any_ipv4],
            "ipv6" => vec![any_ipv6],
            other => vec![
                other
                    .parse()
                    .ok()
                    .context("set listen to the addresses that it means")?,
            ],
        };
        for address in matched {
            let is_same_family = |other: &IpAddr| other.is_ipv4() == address.is_ipv4();
            let has_wildcard = addresses
                .iter()
                .any(|one| is_same_family(one) && one.is_unspecified());
            if address.is_unspecified() {
                addresses
                    .retain(|other| !is_same_family(other) || (!listens && other.is_loopback()));
            } else if has_wildcard && listens {
                continue;
            } else if has_wildcard {
                bail!("tockd cannot leave one address out; set listen to all the others");
            } else {
                addresses.retain(|other| *other != address);
            }
            if listens {
                addresses.push(address);
            }
        }
        Ok(())
    }

    /// An empty list stands for every address.
    pub fn into_addresses(self) -> Vec<IpAddr> {
        match self.0 {
            Some(addresses) if addresses.is_empty() => vec![LOOPBACK[0]],
            addresses => addresses.unwrap_or_default(),
        }
    }
}
