//! Gives up root and capabilities. Each thread has its own capabilities: see capabilities(7).

use std::ffi::CString;

use anyhow::{Context, Result};
use caps::{CapSet, Capability};
use nix::sys::prctl;
use nix::unistd::{self, Gid, User};

/// A user, with its supplementary groups.
#[derive(Clone, Debug)]
pub struct Account {
    pub user: User,
    groups: Vec<Gid>,
}

impl Account {
    /// Looks a user up by name. `None` if there is no such user, or if the lookup fails.
    pub fn find(name: &str) -> Option<Self> {
        let user = User::from_name(name).ok().flatten()?;
        let name = CString::new(name).ok()?;
        let groups = unistd::getgrouplist(&name, user.gid).ok()?;
        Some(Self { user, groups })
    }

    /// Whether unrelated programs commonly run as this user too.
    pub fn is_shared(&self) -> bool {
        ["nobody", "daemon", "www-data"].contains(&self.user.name.as_str())
    }

    /// Switches the whole process to this user. The calling thread keeps its permitted
    /// capabilities, for `keep_only` to choose from.
    pub fn switch_to(&self) -> Result<()> {
        self.set_ids().with_context(|| {
            format!(
                "cannot become the user {}; grant CAP_SETUID and CAP_SETGID, \
                 or set user = \"root\"",
                self.user.name
            )
        })
    }

    fn set_ids(&self) -> nix::Result<()> {
        let User { uid, gid, .. } = self.user;
        prctl::set_keepcaps(true)?;
        unistd::setgroups(&self.groups)?;
        unistd::setresgid(gid, gid, gid)?;
        unistd::setresuid(uid, uid, uid)?;
        prctl::set_keepcaps(false)
    }
}

/// Whether `capability` is in the calling thread's permitted set.
pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Permitted, capability).unwrap_or(false)
}

/// Leaves the calling thread with those of `wanted` that it has, and no others.
pub fn keep_only(wanted: &[Capability]) -> Result<()> {
    let kept = wanted
        .iter()
        .copied()
        .filter(|&capability| has(capability))
        .collect();
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(())
}

/// Drops all but `wanted` from the calling thread's bounding set, so that no `exec` regains them.
pub fn keep_only_in_bounding_set(wanted: &[Capability]) {
    for capability in caps::all() {
        if !wanted.contains(&capability) {
            // The drop fails for a capability that this kernel has never heard of.
            let _ = caps::drop(None, CapSet::Bounding, capability);
        }
    }
}
