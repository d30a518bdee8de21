//! Which cores to use, and which of them suits each queue.

use std::fs;

use core_affinity::CoreId;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

#[derive(Clone, Debug)]
pub struct Cores {
    pub workers: Vec<usize>,
    /// For everything else: a core of its own where one can be spared for key exchanges.
    pub others: Vec<usize>,
}

impl Cores {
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

    /// The core that takes the queue's interrupt, or else the least used one on the card's NUMA node.
    pub fn for_queue(&self, interface: &str, queue: u32, load: impl Fn(usize) -> usize) -> usize {
        let local = read_cores(&format!("/sys/class/net/{interface}/device/local_cpulist"));
        choose(
            &self.workers,
            &interrupt_cores(interface, queue).unwrap_or_default(),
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
    let merit = |core: &usize| {
        (
            !local.contains(core),
            load(*core),
            !interrupt.contains(core),
        )
    };
    allowed.iter().copied().min_by_key(merit).unwrap_or(0)
}

fn interrupt_cores(interface: &str, queue: u32) -> Option<Vec<usize>> {
    let names = |folder: String| {
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned())
    };
    let mut interrupts = ["msi_irqs", "../msi_irqs"]
        .into_iter()
        .flat_map(|folder| names(format!("/sys/class/net/{interface}/device/{folder}")));
    let number = interrupts.find(|number| {
        names(format!("/proc/irq/{number}")).any(|name| queue_of_interrupt(&name) == Some(queue))
    })?;
    Some(read_cores(&format!(
        "/proc/irq/{number}/effective_affinity_list"
    )))
}

fn queue_of_interrupt(name: &str) -> Option<u32> {
    let name = name.split('@').next()?.to_ascii_lowercase();
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let receives = ["rx-", "rx", "comp", "input."]
        .iter()
        .any(|ending| stem.ends_with(ending));
    name[stem.len()..].parse().ok().filter(|_| receives)
}

fn read_cores(path: &str) -> Vec<usize> {
    parse_cores(&fs::read_to_string(path).unwrap_or_default())
}

fn parse_cores(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

pub fn pin(core: usize) {
    if !core_affinity::set_for_current(CoreId { id: core }) {
        log::warn!("cannot pin a worker to core {core}; it will run where the scheduler puts it");
    }
}

/// Keeps the calling thread, and those that it starts, to these cores.
pub fn confine(cores: &[usize]) {
    let mut set = CpuSet::new();
    let _ = cores
        .iter()
        .try_for_each(|&core| set.set(core))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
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
        let (allowed, local) = (parse_cores("0-3,8\n"), parse_cores("2-3"));
        assert_eq!(choose(&allowed, &[3], &local, |_| 0), 3);
        assert_eq!(
            choose(&allowed, &[3], &local, |core| usize::from(core == 3)),
            2
        );
        assert_eq!(choose(&allowed, &[8], &[], |_| 0), 8);
    }
}
