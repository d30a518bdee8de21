//! Allow, deny and exempt, by longest prefix.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::config::Settings;
use crate::config::values::Prefix;
use crate::protocol::frame::address_bits;
use crate::protocol::kernel::{RULE_DENY, RULE_EXEMPT};

/// An address in mapped form, and a prefix length out of 128.
pub type Net = (u128, u32);

const IPV4: Net = (0xffff << 32, 96);
const LOOPBACK: [Net; 2] = [(0xffff_7f00_0000, 104), (1, 128)];

#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    /// Each prefix that was named, with the `RULE_` bits that hold inside it.
    pub rules: Vec<(Net, u32)>,
    /// The same as consecutive ranges: where each starts, and its bits.
    ranges: Vec<(u128, u32)>,
    /// Nothing is set beyond loopback's exemption.
    pub is_open: bool,
}

impl Access {
    pub fn new(settings: &Settings) -> Self {
        let (access, limit) = (&settings.access, &settings.limit);
        let default = if access.allow.is_empty() {
            0
        } else {
            RULE_DENY
        };
        // IPv4 has a default of its own, so that `::/0` does not cover it.
        let defaults = |bits| [((0, 0), bits), (IPV4, bits)];
        let denials: BTreeMap<_, _> = defaults(default)
            .into_iter()
            .chain(nets(&access.allow, 0))
            .chain(nets(&access.deny, RULE_DENY))
            .collect();
        let loopback = LOOPBACK.map(|net| (net, RULE_EXEMPT));
        let exemptions: BTreeMap<_, _> = defaults(0)
            .into_iter()
            .chain(loopback)
            .chain(nets(&limit.exempt, RULE_EXEMPT))
            .collect();

        let bits_of = |net| longest_match(&denials, net) | longest_match(&exemptions, net);
        let rules: BTreeMap<_, _> = denials
            .keys()
            .chain(exemptions.keys())
            .map(|&net| (net, bits_of(net)))
            .collect();
        let edges = rules.keys().flat_map(|&(start, length)| {
            [
                start,
                (start | u128::MAX.unbounded_shr(length)).wrapping_add(1),
            ]
        });
        let ranges: BTreeMap<_, _> = edges
            .map(|edge| (edge, longest_match(&rules, (edge, 128))))
            .collect();
        Self {
            rules: rules.into_iter().collect(),
            ranges: ranges.into_iter().collect(),
            is_open: access.allow.is_empty() && access.deny.is_empty() && limit.exempt.is_empty(),
        }
    }

    #[inline]
    pub fn rule_for(&self, address: u128) -> u32 {
        if self.is_open {
            let is_loopback = LOOPBACK
                .iter()
                .any(|&(start, length)| (address ^ start) >> (128 - length) == 0);
            return if is_loopback { RULE_EXEMPT } else { 0 };
        }
        let after = self.ranges.partition_point(|&(start, _)| start <= address);
        self.ranges
            .get(after.wrapping_sub(1))
            .map_or(0, |&(_, bits)| bits)
    }
}

fn nets(prefixes: &[Prefix], bits: u32) -> impl Iterator<Item = (Net, u32)> {
    prefixes.iter().map(move |Prefix(net)| {
        let mapping = if matches!(net, IpNet::V4(_)) {
            IPV4.1
        } else {
            0
        };
        (
            (
                address_bits(net.addr()),
                mapping + u32::from(net.prefix_len()),
            ),
            bits,
        )
    })
}

fn longest_match(table: &BTreeMap<Net, u32>, (address, length): Net) -> u32 {
    let covering = |length| table.get(&(address & !u128::MAX.unbounded_shr(length), length));
    (0..=length).rev().find_map(covering).copied().unwrap_or(0)
}
