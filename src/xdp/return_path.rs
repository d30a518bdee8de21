//! Decides which requests can be answered by turning their frame around.
//!
//! XDP sends a reply out of the NIC that its request came in by, with the VLAN tags that it saw.
//! Wherever that may not be the way back, the request is left to the kernel and the UDP sockets.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::facts::NicFacts;
use crate::host::addresses::LocalAddress;
use crate::protocol::kernel::{ADDRESS_NEEDS_TAG, ADDRESS_SERVED};
use crate::sys::netlink::LinkInfo;

/// The kernel stacks interfaces no deeper than this (MAX_NEST_DEV).
const MAX_DEPTH: usize = 8;

/// The host's own addresses, each with a port that we listen on and its `ADDRESS_` flags.
/// One without `ADDRESS_SERVED` is listed only so that XDP refuses it as a request's source.
pub type AddressFlags = BTreeMap<(IpAddr, u16), u32>;

fn is_bridge(link: &LinkInfo) -> bool {
    matches!(link.kind.as_str(), "bridge" | "openvswitch")
}

fn is_vlan(link: &LinkInfo) -> bool {
    link.kind == "vlan"
}

/// `top`, and every interface that its frames may pass through on their way out.
fn stack_under<'a>(top: &'a LinkInfo, links: &'a [LinkInfo]) -> Vec<&'a LinkInfo> {
    walk(top, links, is_directly_above)
}

/// `bottom`, and every interface that may receive its frames.
fn stack_over<'a>(bottom: &'a LinkInfo, links: &'a [LinkInfo]) -> Vec<&'a LinkInfo> {
    walk(bottom, links, |from, to| is_directly_above(to, from))
}

fn is_directly_above(upper: &LinkInfo, lower: &LinkInfo) -> bool {
    upper.parent == Some(lower.index) || lower.master == Some(upper.index)
}

fn walk<'a>(
    start: &'a LinkInfo,
    links: &'a [LinkInfo],
    is_step: fn(&LinkInfo, &LinkInfo) -> bool,
) -> Vec<&'a LinkInfo> {
    let mut found = vec![start];
    let mut layer = vec![start];
    for _ in 0..MAX_DEPTH {
        let is_next = |link: &&LinkInfo| layer.iter().any(|from| is_step(from, link));
        layer = links.iter().filter(is_next).collect();
        found.extend(&layer);
    }
    found
}

/// Why no request on this interface has a certain way back.
pub fn obstacle(facts: &NicFacts, links: &[LinkInfo]) -> Option<String> {
    let link = &facts.link;
    let master_of = |member: &LinkInfo| links.iter().find(|one| Some(one.index) == member.master);
    let mut masters = std::iter::successors(master_of(link), |one| master_of(one)).take(MAX_DEPTH);
    if let Some(bridge) = masters.find(|master| is_bridge(master)) {
        return Some(format!(
            "it is a port of the bridge {}, which alone knows the way back",
            bridge.name
        ));
    }
    let uppers = stack_over(link, links);
    let vlans: Vec<_> = uppers[1..].iter().filter(|one| is_vlan(one)).collect();
    let vlan = &vlans.first()?.name;
    // A tag that XDP never saw cannot be put back, and any address can be asked for over a VLAN.
    let is_stacked = links.iter().any(|lower| is_directly_above(link, lower));
    if is_stacked || vlans.iter().any(|one| one.is_service_vlan) {
        Some(format!(
            "it carries the VLAN {vlan}, and a tag may be taken off before XDP sees it"
        ))
    } else if facts.strips_vlan_tags {
        Some(format!(
            "it carries the VLAN {vlan} and strips its tags; `ethtool -K {} rxvlan off` shows \
             them to XDP",
            link.name
        ))
    } else {
        None
    }
}

/// What XDP on `link` may do with each of the host's addresses.
pub struct ServedAddresses {
    pub flags: AddressFlags,
    /// Why some that are reached through this interface are left to the sockets.
    pub reason: Option<String>,
}

pub fn served_addresses(
    link: &LinkInfo,
    links: &[LinkInfo],
    local: &[LocalAddress],
    listening: &[SocketAddr],
) -> ServedAddresses {
    let own_stack = stack_under(link, links);
    let mut served = ServedAddresses {
        flags: AddressFlags::new(),
        reason: None,
    };
    for address in local {
        let Some(home) = links.iter().find(|one| one.name == address.interface) else {
            continue;
        };
        // The interfaces that the kernel would send a reply through, and XDP would skip.
        let mut skipped = stack_under(home, links);
        let is_above_us = skipped.iter().any(|one| one.index == link.index);
        skipped.retain(|one| own_stack.iter().all(|own| own.index != one.index));
        let flags = if let Some(bridge) = skipped.iter().find(|one| is_bridge(one)) {
            if is_above_us {
                let name = &bridge.name;
                served.reason = Some(format!("the sockets serve addresses on the bridge {name}"));
            }
            0
        } else if skipped.iter().any(|one| is_vlan(one)) {
            ADDRESS_SERVED | ADDRESS_NEEDS_TAG
        } else {
            ADDRESS_SERVED
        };
        for listen in listening {
            add_address(&mut served.flags, link, address, *listen, flags);
        }
    }
    served
}

fn add_address(
    table: &mut AddressFlags,
    link: &LinkInfo,
    address: &LocalAddress,
    listen: SocketAddr,
    flags: u32,
) {
    let ip = address.net.addr();
    let is_wildcard = listen.ip().is_unspecified() && ip.is_ipv4() == listen.is_ipv4();
    let is_listening = ip == listen.ip() || is_wildcard;
    let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    let is_of_another_link = is_link_local && address.interface != link.name;
    if !is_of_another_link && !ip.is_loopback() {
        *table.entry((ip, listen.port())).or_default() |= if is_listening { flags } else { 0 };
    }
    // A /31 (RFC 3021) and a /32 have no broadcast address.
    if let IpNet::V4(net) = address.net
        && net.prefix_len() < 31
    {
        table
            .entry((net.broadcast().into(), listen.port()))
            .or_default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xdp::mode::tests::nic;

    /// Interfaces numbered from 1, each as its name, kind, parent and master; 0 is none.
    fn host(links: &[(&str, &str, u32, u32)]) -> Vec<LinkInfo> {
        let link =
            |(&(name, kind, parent, master), index): (&(&str, &str, u32, u32), u32)| LinkInfo {
                index,
                name: name.into(),
                kind: kind.into(),
                parent: (parent > 0).then_some(parent),
                master: (master > 0).then_some(master),
                ..LinkInfo::default()
            };
        links.iter().zip(1..).map(link).collect()
    }

    /// The obstacle on the first interface.
    fn obstacle_on(links: &[LinkInfo], strips_vlan_tags: bool) -> String {
        let facts = NicFacts {
            link: links[0].clone(),
            strips_vlan_tags,
            ..nic("igb")
        };
        obstacle(&facts, links).unwrap_or_default()
    }

    #[test]
    fn a_bridge_port_is_left_to_the_sockets_even_behind_a_bond() {
        let port = host(&[("eth0", "", 0, 2), ("br0", "bridge", 0, 0)]);
        assert!(obstacle_on(&port, false).contains("bridge br0"));
        let bonded = host(&[
            ("eth0", "", 0, 2),
            ("bond0", "bond", 0, 3),
            ("br0", "bridge", 0, 0),
        ]);
        assert!(obstacle_on(&bonded, false).contains("bridge br0"));
        assert_eq!(obstacle_on(&bonded[..2], true), "");
    }

    #[test]
    fn stripped_tags_matter_wherever_a_vlan_is_above_whatever_its_addresses() {
        let mut direct = host(&[("eth0", "", 0, 0), ("v10", "vlan", 1, 0)]);
        let bonded = host(&[
            ("eth0", "", 0, 2),
            ("bond0", "bond", 0, 0),
            ("v10", "vlan", 2, 0),
        ]);
        for links in [&direct, &bonded] {
            assert!(obstacle_on(links, true).contains("rxvlan off"));
            assert_eq!(obstacle_on(links, false), "");
        }
        direct[1].is_service_vlan = true;
        assert!(obstacle_on(&direct, false).contains("VLAN v10"));
        let bond = host(&[
            ("bond0", "bond", 0, 0),
            ("eth0", "", 0, 1),
            ("v10", "vlan", 1, 0),
        ]);
        assert!(obstacle_on(&bond, false).contains("VLAN v10"));
        let elsewhere = host(&[("eth0", "", 0, 0), ("eth1", "", 0, 0), ("v", "vlan", 2, 0)]);
        assert_eq!(obstacle_on(&elsewhere, true), "");
    }

    #[test]
    fn an_address_is_served_by_what_lies_between_it_and_the_nic() {
        let links = host(&[
            ("eth0", "", 0, 0),
            ("lo", "", 0, 0),
            ("v10", "vlan", 1, 4),
            ("br0", "bridge", 0, 0),
            ("v20", "vlan", 1, 0),
            ("ip0", "ipvlan", 5, 0),
        ]);
        let tagged = ADDRESS_SERVED | ADDRESS_NEEDS_TAG;
        for (served_on, home, expected) in [
            (0, "eth0", ADDRESS_SERVED),
            (0, "lo", ADDRESS_SERVED),
            (0, "br0", 0),
            (0, "v20", tagged),
            (0, "ip0", tagged),
            (3, "br0", ADDRESS_SERVED),
            (4, "v20", ADDRESS_SERVED),
        ] {
            let local = [LocalAddress {
                net: "192.0.2.1/24".parse().unwrap(),
                interface: home.into(),
            }];
            let listening = ["0.0.0.0:123".parse().unwrap()];
            let served = served_addresses(&links[served_on], &links, &local, &listening);
            let flags = served.flags[&(local[0].net.addr(), 123)];
            assert_eq!(flags, expected, "{home}");
            assert_eq!(served.reason.is_some(), expected == 0, "{home}");
        }
    }
}
