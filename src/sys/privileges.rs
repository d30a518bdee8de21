//! Giving up root and capabilities. Capabilities belong to each thread.

use anyhow::{Context, Result};
use caps::{CapSet, Capability};
use nix::sys::prctl;
use nix::unistd::{self, Gid, User};

#[derive(Clone, Debug)]
pub struct Account {
    pub user: User,
    groups: Vec<Gid>,
}

impl Account {
    pub fn find(name: &str) -> Option<Self> {
        let user = User::from_name(name).ok()??;
        let groups = unistd::getgrouplist(&std::ffi::CString::new(name).ok()?, user.gid).ok()?;
        Some(Self { user, groups })
    }

    /// Switches the whole process to this user. The calling thread keeps its permitted capabilities.
    pub fn assume(&self) -> Result<()> {
        let Self { user, groups } = self;
        let switch = || {
            prctl::set_keepcaps(true)?;
            unistd::setgroups(groups)?;
            unistd::setresgid(user.gid, user.gid, user.gid)?;
            unistd::setresuid(user.uid, user.uid, user.uid)?;
            prctl::set_keepcaps(false)
        };
        switch().with_context(|| {
            format!("cannot become the user {}; grant CAP_SETUID and CAP_SETGID, or set user = \"root\"", user.name)
        })
    }
}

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
    Ok(caps::set(None, CapSet::Permitted, &kept)?)
}

pub fn keep_only_in_bounding_set(wanted: &[Capability]) {
    for capability in caps::all()
        .into_iter()
        .filter(|capability| !wanted.contains(capability))
    {
        // It fails only for a capability that this kernel has never heard of.
        let _ = caps::drop(None, CapSet::Bounding, capability);
    }
}
