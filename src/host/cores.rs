//! Which cores to use, and which of them suits each queue.

use std::fs;

use core_affinity::CoreId;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::sysfs;
use crate::sys::netlink::LinkInfo;

#[derive(Clone, Debug)]
pub struct Cores {
    pub workers: Vec<usize>,
    /// The cores of all other threads: one that is spared for key exchanges, or else the workers'.
    pub others: Vec<usize>,
}

impl Cores {
    /// Divides the cores on which the process may run. One is spared only if two remain.
    pub fn allowed(spares_one: bool) -> Self {
        let ids = core_affinity::get_core_ids().unwrap_or_else(|| vec![CoreId { id: 0 }]);
        let mut workers: Vec<_> = ids.iter().map(|core| core.id).collect();
        let others = if spares_one && workers.len() > 2 {
            workers.split_off(workers.len() - 1)
        } else {
            workers.clone()
        };
        Self { workers, others }
    }

    /// The least used core on the NIC's NUMA node, and among equals the one that takes the
    /// queue's interrupt.
    pub fn for_queue(&self, link: &LinkInfo, queue: u32, load: impl Fn(usize) -> usize) -> usize {
        let Some(folder) = sysfs::Interface::of(link) else {
            return choose(&self.workers, &[], &[], load);
        };
        let local = parse_cores(&folder.read("device/local_cpulist").unwrap_or_default());
        choose(
            &self.workers,
            &interrupt_cores(&folder, queue),
            &local,
            load,
        )
    }
}

fn choose(
    allowed: &[usize],
    interrupt: &[usize],
    local: &[usize],
    load: impl Fn(usize) -> usize,
) -> usize {
    // Load comes first, since an idle machine often sends every interrupt to one core.
    let cost = |core: &usize| {
        (
            !local.contains(core),
            load(*core),
            !interrupt.contains(core),
        )
    };
    allowed.iter().copied().min_by_key(cost).unwrap_or(0)
}

fn interrupt_cores(folder: &sysfs::Interface, queue: u32) -> Vec<usize> {
    let interrupts = folder.interrupts();
    let is_of_queue = |one: &&sysfs::Interrupt| queue_of_interrupt(&one.name) == Some(queue);
    let Some(interrupt) = interrupts.iter().find(is_of_queue) else {
        return Vec::new();
    };
    let path = format!("/proc/irq/{}/effective_affinity_list", interrupt.number);
    parse_cores(&fs::read_to_string(path).unwrap_or_default())
}

/// The receive queue that an interrupt serves, going by the names that drivers use.
fn queue_of_interrupt(name: &str) -> Option<u32> {
    let name = name.split('@').next()?.to_ascii_lowercase();
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let receives = ["rx-", "rx", "comp", "input."]
        .iter()
        .any(|ending| stem.ends_with(ending));
    name[stem.len()..].parse().ok().filter(|_| receives)
}

/// Parses the kernel's list format, such as `0-3,8`.
fn parse_cores(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

/// Keeps the calling thread to one core.
pub fn pin(core: usize) {
    if !core_affinity::set_for_current(CoreId { id: core }) {
        log::warn!("cannot pin a worker to core {core}; it will run where the scheduler puts it");
    }
}

/// Keeps the calling thread, and those that it starts, to these cores.
pub fn confine(cores: &[usize]) {
    let mut set = CpuSet::new();
    for &core in cores {
        if set.set(core).is_err() {
            return;
        }
    }
    let _ = sched_setaffinity(Pid::from_raw(0), &set);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drivers_name_their_queues_in_many_ways() {
        let names = [
            "eth0-TxRx-3",
            "ice-ens1f0-TxRx-3",
            "mlx5_comp3@pci:0000:01:00.0",
            "virtio0-input.3",
            "eth3",
            "eth0-tx-3",
        ];
        assert_eq!(
            names.map(queue_of_interrupt),
            [Some(3), Some(3), Some(3), Some(3), None, None]
        );
    }

    #[test]
    fn a_queue_goes_to_its_interrupt_unless_that_core_is_taken_or_far() {
        let allowed = parse_cores("0-3,8\n");
        let local = parse_cores("2-3");
        assert_eq!(choose(&allowed, &[3], &local, |_| 0), 3);
        assert_eq!(
            choose(&allowed, &[3], &local, |core| usize::from(core == 3)),
            2
        );
        assert_eq!(choose(&allowed, &[8], &[], |_| 0), 8);
    }
}
