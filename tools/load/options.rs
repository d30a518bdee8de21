//! The flags of `tockd-load`, and the guards that keep it from being aimed at strangers by mistake.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ipnet::IpNet;

use crate::client::ClientOptions;
use crate::config::ZeroCopy;
use crate::config::values::{Prefix, seconds};
use crate::host::addresses::LocalAddress;
use crate::protocol::frame::{address_bits, address_from_bits};

const MAX_DURATION: f64 = 86_400.0;
/// Private, loopback and documentation prefixes, whose replies reach nobody on the internet.
const UNROUTED: [&str; 11] = [
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "172.16.0.0/12",
    "192.0.2.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "2001:db8::/32",
    "fc00::/7",
];

/// Loads an NTP server with requests, and checks every reply
#[derive(clap::Parser)]
#[command(name = "tockd-load", version)]
pub struct Options {
    #[command(flatten)]
    pub client: ClientOptions,
    /// Requests a second
    #[arg(long, default_value = "1000", value_parser = clap::value_parser!(u32).range(1..))]
    pub rate: u32,
    /// Move evenly from --rate to this rate
    #[arg(long, value_name = "RATE")]
    pub ramp_to: Option<u32>,
    /// Keep this many requests in flight, turning each reply into the next inside XDP
    #[arg(
        long,
        value_name = "IN_FLIGHT",
        num_args = 0..=1,
        default_missing_value = "64",
        requires = "interface",
        conflicts_with_all = ["rate", "ramp_to", "interleaved"],
        value_parser = clap::value_parser!(u32).range(1..=65_536)
    )]
    pub closed_loop: Option<u32>,
    /// Mix versions and lengths as a public server sees them; --nts or --key then signs one in 16
    #[arg(long, requires = "closed_loop")]
    pub mix: bool,
    /// How long to run, up to a day
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub duration: f64,
    /// Send and receive through XDP on this interface, in place of a socket
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
    /// Whether --interface uses zero copy at a set rate
    #[arg(
        long,
        value_name = "WHEN",
        default_value = "auto",
        requires = "interface"
    )]
    pub zero_copy: ZeroCopy,
    /// Send from every address of this prefix in turn; the server must route it back here
    #[arg(long, value_name = "PREFIX")]
    pub from: Option<Prefix>,
    /// Allow a server that is neither loopback nor on-link, or a public --from. Both must be yours
    #[arg(long)]
    pub allow_remote: bool,
    /// Write an HTML report with plots
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Write the histograms as an HdrHistogram log
    #[arg(long, value_name = "FILE")]
    pub histogram_log: Option<PathBuf>,
}

impl Options {
    pub(super) fn validate(&self) -> Result<()> {
        ensure!(
            (0.01..=MAX_DURATION).contains(&self.duration),
            "--duration must be from 0.01 s to a day"
        );
        Ok(())
    }

    /// Refuses a server or a `--from` that may be a stranger's. `local` is this host's addresses.
    pub(super) fn permit(&self, server: IpAddr, local: &[LocalAddress]) -> Result<()> {
        // A /31 or /32 has no broadcast address.
        let is_broadcast = |net: IpNet| match net {
            IpNet::V4(net) => net.prefix_len() < 31 && server == net.broadcast(),
            IpNet::V6(_) => false,
        };
        let is_group = server.is_multicast()
            || server == std::net::Ipv4Addr::BROADCAST
            || local.iter().any(|address| is_broadcast(address.net));
        ensure!(
            !is_group && !server.is_unspecified(),
            "{server} is not one host; name the server's own address"
        );
        let is_near =
            server.is_loopback() || local.iter().any(|address| address.net.contains(&server));
        ensure!(
            is_near || self.allow_remote,
            "{server} is neither loopback nor on-link; add --allow-remote if it is yours to load"
        );
        if let Some(Prefix(from)) = self.from {
            ensure!(
                from.addr().is_ipv4() == server.is_ipv4(),
                "--from and the server must both be IPv4 or both IPv6"
            );
            let is_unrouted = UNROUTED
                .iter()
                .filter_map(|net| net.parse::<IpNet>().ok())
                .any(|net| net.contains(&from));
            ensure!(
                is_unrouted || self.allow_remote,
                "replies to {from} could reach strangers; use a private prefix, or add \
                 --allow-remote if it is yours"
            );
        }
        Ok(())
    }

    pub(super) fn peak_rate(&self) -> u32 {
        self.rate.max(self.ramp_to.unwrap_or(0))
    }

    /// The address of client `number`. An odd stride visits every address before any comes again.
    pub(super) fn source(&self, number: u64) -> Option<IpAddr> {
        let Prefix(from) = self.from?;
        let scattered = u128::from(number).wrapping_mul(0x2545_f491_4f6c_dd1d_9e37_79b9_7f4a_7c15);
        // An IPv4 mask in its mapped form has the bits of the mapping set too.
        let family_mask = if from.addr().is_ipv4() {
            u32::MAX.into()
        } else {
            u128::MAX
        };
        let host = scattered & address_bits(from.hostmask()) & family_mask;
        Some(address_from_bits(address_bits(from.network()) | host))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn only_near_servers_and_private_sources_pass_without_the_flag() {
        let local = [LocalAddress {
            net: "192.0.2.5/24".parse().unwrap(),
            interface: "eth0".into(),
        }];
        let permits = |server: &str, flags: &[&str]| {
            Options::parse_from([&["", server], flags].concat())
                .permit(server.parse().unwrap(), &local)
                .is_ok()
        };
        assert!(permits("127.0.0.1", &[]) && permits("192.0.2.1", &["--from", "10.64.0.0/10"]));
        assert!(!permits("203.0.113.1", &[]) && permits("203.0.113.1", &["--allow-remote"]));
        assert!(
            !permits("192.0.2.1", &["--from", "0.0.0.0/0"])
                && !permits("192.0.2.255", &["--allow-remote"])
        );
    }

    #[test]
    fn every_source_is_used_before_any_repeats() {
        let options = Options::parse_from(["", "127.0.0.1", "--from", "127.1.0.0/24"]);
        let sources: std::collections::BTreeSet<_> = (0..256)
            .filter_map(|number| options.source(number))
            .collect();
        assert!(
            sources.len() == 256
                && sources
                    .iter()
                    .all(|source| options.from.unwrap().0.contains(source))
        );
    }
}
