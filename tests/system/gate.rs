//! Most tests mostly wait, so they run side by side. Those that flood run alone.

use std::sync::RwLock;

pub static MACHINE: RwLock<()> = RwLock::new(());

pub fn has_peers() -> bool {
    crate::needs::have(
        crate::support::peers::root()
            .join("usr/sbin/chronyd")
            .exists(),
        "`make peers`",
    )
}

/// Whether `trial` succeeds. A hypervisor that stops a core overflows any queue, so a failure is
/// tried again, a few times, if that happened during it.
pub fn despite_stalls(mut trial: impl FnMut() -> bool) -> bool {
    const STALL_HUNDREDTHS: u64 = 10;
    let stolen = || -> u64 {
        std::fs::read_to_string("/proc/stat")
            .unwrap()
            .split_whitespace()
            .nth(8)
            .unwrap()
            .parse()
            .unwrap()
    };
    for _ in 0..6 {
        let before = stolen();
        if trial() {
            return true;
        }
        if stolen() - before < STALL_HUNDREDTHS {
            break;
        }
        println!("the hypervisor held a core back during that trial");
    }
    false
}

macro_rules! on_test_hosts {
    () => {
        on_test_hosts!(read)
    };
    (alone) => {
        on_test_hosts!(write)
    };
    ($access:ident) => {
        if !crate::needs::root() || !crate::gate::has_peers() {
            return;
        }
        let _turn = crate::gate::MACHINE
            .$access()
            .unwrap_or_else(std::sync::PoisonError::into_inner);
    };
}
