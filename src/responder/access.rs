//! Access control: which addresses are denied, and which are exempt from the rate limit. For each
//! of the two questions, the longest configured prefix that matches decides.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::config::Settings;
use crate::config::values::Prefix;
use crate::protocol::frame::{IPV4_MAPPED_PREFIX, address_bits};
use crate::protocol::kernel::{RULE_DENY, RULE_EXEMPT};

/// The rule for an ordinary client. A rule is a set of the `RULE_` bits of `bpf/shared.h`.
const NO_RULE: u32 = 0;

const ADDRESS_BITS: u32 = u128::BITS;
const EVERYTHING: Network = Network::new(0, 0);
const ALL_IPV4: Network = Network::new(IPV4_MAPPED_PREFIX, 96);
/// 127.0.0.0/8 and ::1.
const LOOPBACK: [Network; 2] = [
    Network::new(IPV4_MAPPED_PREFIX | 127 << 24, ALL_IPV4.prefix_len + 8),
    Network::new(1, ADDRESS_BITS),
];

/// A prefix of either family, with IPv4 mapped into IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Network {
    pub start: u128,
    /// The length of the prefix out of 128 bits, so an IPv4 /8 has 104.
    pub prefix_len: u32,
}

impl Network {
    const fn new(start: u128, prefix_len: u32) -> Self {
        Self { start, prefix_len }
    }

    fn from_prefix(Prefix(net): &Prefix) -> Self {
        let mapping_len = match net {
            IpNet::V4(_) => ALL_IPV4.prefix_len,
            IpNet::V6(_) => 0,
        };
        let prefix_len = mapping_len + u32::from(net.prefix_len());
        Self::new(address_bits(net.addr()), prefix_len)
    }

    /// The network with a prefix of `prefix_len` bits that holds `address`.
    fn around(address: u128, prefix_len: u32) -> Self {
        Self::new(address & !host_mask(prefix_len), prefix_len)
    }

    /// The first address after the network, which wraps to zero at the end of the address space.
    fn end(self) -> u128 {
        (self.start | host_mask(self.prefix_len)).wrapping_add(1)
    }

    #[inline(always)]
    fn contains(self, address: u128) -> bool {
        (address ^ self.start).unbounded_shr(ADDRESS_BITS - self.prefix_len) == 0
    }
}

fn host_mask(prefix_len: u32) -> u128 {
    u128::MAX.unbounded_shr(prefix_len)
}

/// Networks, each with the rule that holds inside it unless a longer prefix has another.
#[derive(Default)]
struct PrefixTable(BTreeMap<Network, u32>);

impl PrefixTable {
    fn with_default(rule: u32) -> Self {
        // IPv4 gets an entry of its own, so that a configured `::/0` does not cover it.
        Self(BTreeMap::from([(EVERYTHING, rule), (ALL_IPV4, rule)]))
    }

    fn set(&mut self, network: Network, rule: u32) {
        self.0.insert(network, rule);
    }

    fn set_all(&mut self, prefixes: &[Prefix], rule: u32) {
        for prefix in prefixes {
            self.set(Network::from_prefix(prefix), rule);
        }
    }

    fn networks(&self) -> impl Iterator<Item = Network> {
        self.0.keys().copied()
    }

    /// The rule of the longest prefix that covers the whole of `network`.
    fn longest_match(&self, network: Network) -> u32 {
        for prefix_len in (0..=network.prefix_len).rev() {
            if let Some(&rule) = self.0.get(&Network::around(network.start, prefix_len)) {
                return rule;
            }
        }
        NO_RULE
    }

    /// The table as consecutive ranges. The rule can change only where a network starts or ends.
    fn to_ranges(&self) -> Vec<AddressRange> {
        let mut starts = Vec::new();
        for network in self.networks() {
            starts.extend([network.start, network.end()]);
        }
        starts.sort_unstable();
        starts.dedup();
        let range_from = |start| AddressRange {
            start,
            rule: self.longest_match(Network::new(start, ADDRESS_BITS)),
        };
        starts.into_iter().map(range_from).collect()
    }
}

/// The addresses from `start` up to the start of the next range, which all have the same rule.
#[derive(Clone, Copy, Debug, PartialEq)]
struct AddressRange {
    start: u128,
    rule: u32,
}

/// The settings `access.allow`, `access.deny` and `limit.exempt`, compiled for look-up.
#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    /// Every network that has a rule, for the XDP program's longest-prefix-match map.
    pub rules: BTreeMap<Network, u32>,
    /// The same rules as sorted ranges, for a binary search.
    ranges: Vec<AddressRange>,
    /// Whether no prefix is configured, so that the only rule is loopback's exemption.
    pub is_open: bool,
}

impl Access {
    pub fn new(settings: &Settings) -> Self {
        let allow = &settings.access.allow;
        let deny = &settings.access.deny;
        let exempt = &settings.limit.exempt;

        // Once any prefix is allowed, all others are denied.
        let default_rule = if allow.is_empty() { NO_RULE } else { RULE_DENY };
        let mut denials = PrefixTable::with_default(default_rule);
        denials.set_all(allow, NO_RULE);
        denials.set_all(deny, RULE_DENY);

        let mut exemptions = PrefixTable::with_default(NO_RULE);
        for network in LOOPBACK {
            exemptions.set(network, RULE_EXEMPT);
        }
        exemptions.set_all(exempt, RULE_EXEMPT);

        // The two tables are merged, so that one look-up answers both questions.
        let mut merged = PrefixTable::default();
        for network in denials.networks().chain(exemptions.networks()) {
            let rule = denials.longest_match(network) | exemptions.longest_match(network);
            merged.set(network, rule);
        }
        Self {
            ranges: merged.to_ranges(),
            rules: merged.0,
            is_open: allow.is_empty() && deny.is_empty() && exempt.is_empty(),
        }
    }

    /// The `RULE_` bits that apply to `address`.
    #[inline]
    pub fn rule_for(&self, address: u128) -> u32 {
        if self.is_open {
            let is_loopback = LOOPBACK.iter().any(|network| network.contains(address));
            return if is_loopback { RULE_EXEMPT } else { NO_RULE };
        }
        let first_after = self.ranges.partition_point(|range| range.start <= address);
        let range = self.ranges.get(first_after.wrapping_sub(1));
        range.map_or(NO_RULE, |range| range.rule)
    }
}
