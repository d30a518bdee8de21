//! The XDP program on one interface, and the tables that it reads.

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use libbpf_rs::{MapCore, MapFlags};
use zerocopy::{FromZeros, IntoBytes};

use crate::config;
use crate::host::addresses::LocalAddress;
use crate::protocol::frame::{MacAddress, address_bits};
use crate::protocol::kernel::{
    ADDRESS_BITS, ADDRESS_HINT_BITS, ADDRESS_MULTIPLIER, ADDRESS_NEEDS_TAG, ADDRESS_PROBES,
    ADDRESS_SERVED, Address, Board, LIMIT_CELLS, RuleKey,
};
use crate::responder::Policy;
use crate::sys::bpf::bpf_object;
use crate::sys::bpf::{Memory, Mode, Program};
use crate::sys::nic::Nic;

pub struct Interface {
    pub nic: Nic,
    pub mode: Mode,
    /// Whether the program can read the card's stamps.
    pub reads_stamps: bool,
    pub(super) tables: Tables,
}

pub(super) struct Tables {
    pub program: Program,
    pub board: Arc<Memory>,
}

impl Interface {
    pub fn attach(nic: Nic, settings: &config::Xdp, wants_stamps: bool) -> Result<Self> {
        let is_generic = settings.generic || nic.is_bond();
        let attach = |bound_to: Option<u32>| -> Result<_> {
            let mut tables = Tables::load(bound_to, settings.answer_in_kernel)?;
            let mode = match bound_to {
                Some(_) => tables
                    .program
                    .attach(nic.index, Mode::Native)
                    .map(|()| Mode::Native),
                None if is_generic => tables
                    .program
                    .attach(nic.index, Mode::Generic)
                    .map(|()| Mode::Generic),
                None => tables.program.attach_best(nic.index),
            };
            Ok((mode?, tables))
        };
        nic.mac().with_context(|| {
            format!(
                "{} is not Ethernet, so XDP cannot serve it; leave it to the sockets",
                nic.name
            )
        })?;
        // Older kernels lack the function that reads stamps, and generic XDP cannot call it.
        let stamping = (wants_stamps && !is_generic)
            .then(|| attach(Some(nic.index)).ok())
            .flatten();
        let reads_stamps = stamping.is_some();
        let (mode, tables) = stamping
            .map_or_else(|| attach(None), Ok)
            .with_context(|| nic.name.clone())?;
        Ok(Self {
            nic,
            mode,
            reads_stamps,
            tables,
        })
    }

    /// Loads the program without attaching it, to learn whether this kernel and user can.
    pub fn try_loading(bound_to: Option<u32>) -> Result<()> {
        Tables::load(bound_to, false).map(drop)
    }
}

impl Tables {
    pub fn load(bound_to: Option<u32>, answers: bool) -> Result<Self> {
        let object: &[u8] = if bound_to.is_some() {
            bpf_object!("server-hardware.o")
        } else {
            bpf_object!("server.o")
        };
        let sizes = [
            ("cells", LIMIT_CELLS),
            ("counts", libbpf_rs::num_possible_cpus()? as u32),
        ];
        let program = Program::load(
            object,
            "tockd",
            bound_to,
            if answers { &sizes } else { &[] },
        )?;
        Ok(Self {
            board: Arc::new(program.memory(".data.board")?),
            program,
        })
    }

    pub fn set_addresses(
        &self,
        interface: &str,
        strips_tags: bool,
        [a, b, c, d, e, f]: MacAddress,
        local: &[LocalAddress],
        listening: &[SocketAddr],
    ) -> Result<()> {
        self.board
            .write(offset_of!(Board, mac), &[a, b, c, d, e, f, 0, 0]);
        // An address on `lo`, say, may then have been reached by any of the VLANs.
        let hides_tags = strips_tags && local.iter().any(|address| address.is_on_vlan);
        let mut entries = BTreeMap::new();
        for (address, listen) in local
            .iter()
            .flat_map(|address| listening.iter().map(move |listen| (address, listen)))
        {
            let mut add = |ip: IpAddr, flags: u32| {
                *entries
                    .entry((address_bits(ip), listen.port()))
                    .or_default() |= flags
            };
            let ip = address.net.addr();
            let is_listening = ip == listen.ip()
                || (listen.ip().is_unspecified() && ip.is_ipv4() == listen.is_ipv4());
            let is_of_another_link = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
                && address.interface != interface;
            let needs_tag = if (address.is_on_vlan || hides_tags) && address.interface != interface
            {
                ADDRESS_NEEDS_TAG
            } else {
                0
            };
            if !is_of_another_link && !ip.is_loopback() {
                add(
                    ip,
                    if is_listening {
                        ADDRESS_SERVED | needs_tag
                    } else {
                        0
                    },
                );
            }
            if let IpNet::V4(net) = address.net
                && net.prefix_len() < 31
            {
                add(net.broadcast().into(), 0);
            }
        }
        let mut table = vec![Address::new_zeroed(); (1 << ADDRESS_BITS) + ADDRESS_PROBES as usize];
        let (mut hints, mut has_room) = ([0u64; (1 << ADDRESS_HINT_BITS) / 64], true);
        for ((address, port), flags) in entries {
            // As `find_address` in the program.
            let words = (0..4).fold(u32::from(port), |words, index| {
                words ^ (address >> (32 * index)) as u32
            });
            let first = (words.wrapping_mul(ADDRESS_MULTIPLIER) >> (32 - ADDRESS_BITS)) as usize;
            let hint = first >> (ADDRESS_BITS - ADDRESS_HINT_BITS);
            hints[hint / 64] |= 1 << (hint % 64);
            match table[first..][..ADDRESS_PROBES as usize]
                .iter_mut()
                .find(|slot| slot.port == 0)
            {
                Some(slot) => {
                    *slot = Address {
                        address: address.to_be_bytes(),
                        port: port.into(),
                        flags,
                    }
                }
                None => has_room = false,
            }
        }
        // A lookup that meets a half-written slot finds nothing, and the sockets answer.
        self.board.write(offset_of!(Board, addresses), &table[..]);
        self.board.write(offset_of!(Board, hints), &hints);
        ensure!(
            has_room,
            "this host has more addresses than XDP's table holds, so the sockets serve some"
        );
        Ok(())
    }

    pub fn set_rules(&self, policy: &Policy) -> Result<()> {
        let entry = |&((address, prefix_length), bits): &((u128, u32), u32)| {
            (
                RuleKey {
                    prefix_length,
                    address: address.to_be_bytes(),
                }
                .as_bytes()
                .to_vec(),
                bits,
            )
        };
        let entries: BTreeMap<_, _> = policy.access.rules.iter().map(entry).collect();
        let map = self.program.map("rules")?;
        let stale: Vec<_> = map
            .keys()
            .filter(|key| !entries.contains_key(key))
            .collect();
        stale.iter().try_for_each(|key| map.delete(key))?;
        Ok(entries
            .iter()
            .try_for_each(|(key, value)| map.update(key, value.as_bytes(), MapFlags::ANY))?)
    }
}
