//! Most tests mostly wait, so they run side by side. Those that flood run alone.

use std::sync::RwLock;

pub static MACHINE: RwLock<()> = RwLock::new(());

pub fn has_peers() -> bool {
    crate::needs::have(crate::support::peers::root().join("usr/sbin/chronyd").exists(), "`make peers`")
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
        let _turn = crate::gate::MACHINE.$access().unwrap_or_else(std::sync::PoisonError::into_inner);
    };
}
