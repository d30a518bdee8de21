//! Most tests mostly wait, so they run side by side. Those that flood run alone.

use std::sync::RwLock;

/// A test that floods holds this for writing, and every other test for reading.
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
    const MAX_TRIALS: usize = 6;
    const STALL_HUNDREDTHS: u64 = 10;
    for _ in 0..MAX_TRIALS {
        let before = stolen_hundredths();
        if trial() {
            return true;
        }
        if stolen_hundredths() - before < STALL_HUNDREDTHS {
            break;
        }
        println!("the hypervisor held a core back during that trial");
    }
    false
}

/// The time that a hypervisor has taken from all cores: the `steal` column of /proc/stat.
fn stolen_hundredths() -> u64 {
    const STEAL_COLUMN: usize = 8;
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace()
        .nth(STEAL_COLUMN)
        .unwrap()
        .parse()
        .unwrap()
}

/// Starts a test that needs root and the peers. With `alone`, no other such test runs beside it.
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
