//! The server's XDP program (`bpf/server.bpf.c`), and the tables that it reads.

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::sync::Arc;

use anyhow::Result;
use libbpf_rs::{MapCore, MapFlags};
use zerocopy::{FromZeros, IntoBytes};

use super::return_path::AddressFlags;
use crate::protocol::frame::{MacAddress, address_bits};
use crate::protocol::kernel::{
    ADDRESS_BITS, ADDRESS_HINT_BITS, ADDRESS_MULTIPLIER, ADDRESS_PROBES, Address, Board,
    LIMIT_CELLS, PLANS, Plan, RuleKey,
};
use crate::responder::Policy;
use crate::sys::bpf::{MappedArray, Program, bpf_object};

pub struct ServerProgram {
    pub program: Program,
    /// Whether it is bound to one NIC, so that it can read that NIC's timestamps.
    pub is_device_bound: bool,
    /// The program's `struct Board`.
    pub board: Arc<MappedArray>,
    /// The program's `struct Steering` for each queue.
    pub steering: Arc<MappedArray>,
}

impl ServerProgram {
    /// Only a program that is to answer in the kernel gets a rate limiter and counters.
    pub fn load(bound_to: Option<u32>, answers_in_kernel: bool) -> Result<Self> {
        let object: &[u8] = if bound_to.is_some() {
            bpf_object!("server-hardware.o")
        } else {
            bpf_object!("server.o")
        };
        let mut map_sizes = Vec::new();
        if answers_in_kernel {
            map_sizes.push(("cells", LIMIT_CELLS));
            map_sizes.push(("counts", libbpf_rs::num_possible_cpus()? as u32));
        }
        let program = Program::load(object, "tockd", bound_to, &map_sizes)?;
        Ok(Self {
            is_device_bound: bound_to.is_some(),
            board: Arc::new(program.map_array(".data.board")?),
            steering: Arc::new(program.map_array("steering")?),
            program,
        })
    }

    pub fn set_addresses(&self, [a, b, c, d, e, f]: MacAddress, table: &AddressTable) {
        self.board
            .write(offset_of!(Board, mac), &[a, b, c, d, e, f, 0, 0]);
        // A lookup that meets a half-written slot finds nothing, and the sockets answer.
        self.board
            .write(offset_of!(Board, addresses), &table.slots[..]);
        self.board.write(offset_of!(Board, hints), &table.hints);
    }

    /// Replaces the access rules, which the program needs only to answer in the kernel.
    pub fn set_rules(&self, policy: &Policy) -> Result<()> {
        let mut entries = BTreeMap::new();
        for (network, &bits) in &policy.access.rules {
            let key = RuleKey {
                prefix_length: network.prefix_len,
                address: network.start.to_be_bytes(),
            };
            entries.insert(key.as_bytes().to_vec(), bits);
        }
        let map = self.program.map("rules")?;
        let stale: Vec<_> = map
            .keys()
            .filter(|key| !entries.contains_key(key))
            .collect();
        for key in stale {
            map.delete(&key)?;
        }
        for (key, bits) in entries {
            map.update(&key, bits.as_bytes(), MapFlags::ANY)?;
        }
        Ok(())
    }
}

/// Fills the next place for a plan and then counts it, so that the program never reads half of one.
pub fn publish_plan(board: &MappedArray, plan: &Plan) {
    let generation = board.read::<u64>(offset_of!(Board, generation)) + 1;
    let place = (generation % u64::from(PLANS)) as usize;
    board.write(offset_of!(Board, plans) + place * size_of::<Plan>(), plan);
    board.write(offset_of!(Board, generation), &generation);
}

/// The open-addressed hash table that `find_address` in the program searches.
pub struct AddressTable {
    slots: Vec<Address>,
    hints: [u64; (1 << ADDRESS_HINT_BITS) / 64],
    /// How many addresses found no slot, and so are left to the sockets.
    pub left_out: usize,
}

impl AddressTable {
    pub fn new(addresses: &AddressFlags) -> Self {
        let mut table = Self {
            slots: vec![Address::new_zeroed(); (1 << ADDRESS_BITS) + ADDRESS_PROBES as usize],
            hints: Default::default(),
            left_out: 0,
        };
        // The served addresses go first, so that broadcast addresses cannot take their slots.
        let mut entries: Vec<_> = addresses.iter().collect();
        entries.sort_by_key(|(_, flags)| **flags == 0);
        for (&(ip, port), &flags) in entries {
            let has_room = table.insert(address_bits(ip), port, flags);
            table.left_out += usize::from(!has_room && flags != 0);
        }
        table
    }

    fn insert(&mut self, address: u128, port: u16, flags: u32) -> bool {
        let mut folded = u32::from(port);
        for word in 0..4 {
            folded ^= (address >> (32 * word)) as u32;
        }
        let first = (folded.wrapping_mul(ADDRESS_MULTIPLIER) >> (32 - ADDRESS_BITS)) as usize;
        let hint = first >> (ADDRESS_BITS - ADDRESS_HINT_BITS);
        self.hints[hint / 64] |= 1 << (hint % 64);
        let probed = &mut self.slots[first..][..ADDRESS_PROBES as usize];
        let Some(slot) = probed.iter_mut().find(|slot| slot.port == 0) else {
            return false;
        };
        *slot = Address {
            address: address.to_be_bytes(),
            port: port.into(),
            flags,
        };
        true
    }
}
