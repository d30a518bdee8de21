//! chrony's `allow` and `deny`.
//!
//! chrony keeps them in a tree with four bits to a level, and the deepest rule decides. A prefix
//! that ends within a level sets every node of that level that it covers. So between two prefixes
//! that end in the same level, the later wins and not the longer. `all` also clears the deeper
//! rules.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::draft::EVERYONE;
use super::words::Words;

const LEVEL_BITS: u8 = 4;

/// Whether each prefix is allowed. They sort by their first address, and then the shortest first.
#[derive(Default)]
pub struct AccessTree(BTreeMap<IpNet, bool>);

impl AccessTree {
    /// Takes the words after `allow` or `deny`.
    pub fn add(&mut self, is_allowed: bool, words: &mut Words<'_>) -> Result<()> {
        let clears_deeper = words.flag("all");
        let nets = match words.next() {
            Ok(text) => vec![prefix(text)?],
            Err(_) => EVERYONE.into(),
        };
        ensure!(words.0.is_empty(), "it has too many arguments");
        for net in nets {
            if clears_deeper {
                let within = self.0.range(net..).map(|(other, _)| *other);
                let within: Vec<_> = within.take_while(|other| net.contains(other)).collect();
                for other in within {
                    self.0.remove(&other);
                }
            }
            for node in net.subnets(net.prefix_len().next_multiple_of(LEVEL_BITS))? {
                self.0.insert(node, is_allowed);
            }
        }
        Ok(())
    }

    /// The allowed and the denied prefixes, for the longest to decide. Neighbours within a level
    /// are joined again, so that a rule mostly reads as it was written.
    pub fn into_lists(mut self) -> [Vec<IpNet>; 2] {
        for _ in 1..LEVEL_BITS {
            for (net, is_allowed) in self.0.clone() {
                self.join_with_neighbour(net, is_allowed);
            }
        }
        [true, false].map(|wanted| {
            let chosen = self
                .0
                .iter()
                .filter(|(_, is_allowed)| **is_allowed == wanted);
            chosen.map(|(net, _)| *net).collect()
        })
    }

    fn join_with_neighbour(&mut self, net: IpNet, is_allowed: bool) -> Option<()> {
        let parent = net.supernet()?;
        let halves: Vec<_> = parent.subnets(net.prefix_len()).ok()?.collect();
        let is_within_level = !parent.prefix_len().is_multiple_of(LEVEL_BITS);
        if is_within_level
            && halves
                .iter()
                .all(|half| self.0.get(half) == Some(&is_allowed))
        {
            for half in &halves {
                self.0.remove(half);
            }
            self.0.insert(parent, is_allowed);
        }
        Some(())
    }
}

/// chrony lets `192.168` stand for 192.168.0.0/16.
fn prefix(text: &str) -> Result<IpNet> {
    let (address, length) = match text.split_once('/') {
        Some((address, length)) => (address, Some(length.parse()?)),
        None => (text, None),
    };
    let octets: Result<Vec<u8>, _> = address.split('.').map(str::parse).collect();
    let (address, whole_length): (IpAddr, u8) = match octets {
        Ok(octets) if octets.len() <= 4 => {
            let padded: [u8; 4] = std::array::from_fn(|at| octets.get(at).copied().unwrap_or(0));
            (Ipv4Addr::from(padded).into(), 8 * octets.len() as u8)
        }
        _ => {
            let address = address.parse().ok();
            (
                address.context("tockd takes no host names here; write its address")?,
                128,
            )
        }
    };
    let net = IpNet::new(address, length.unwrap_or(whole_length))?.trunc();
    let is_mapped = matches!(net.addr(), IpAddr::V6(address) if address.to_ipv4_mapped().is_some());
    ensure!(!is_mapped, "write an IPv4 prefix in its own form");
    Ok(net)
}
