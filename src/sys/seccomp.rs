//! The system calls, and the arguments of some, that remain after start-up.
//! Any other fails with EPERM.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// The calls that both the server and its file-opening helper need.
#[rustfmt::skip]
const BASIC: &[c_long] = &[
    SYS_brk, SYS_close, SYS_exit, SYS_exit_group, SYS_fcntl, SYS_futex, SYS_getpid, SYS_gettid,
    SYS_madvise, SYS_mmap, SYS_mprotect, SYS_mremap, SYS_munmap, SYS_openat, SYS_recvfrom,
    SYS_recvmsg, SYS_restart_syscall, SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn,
    SYS_sendmsg, SYS_sendto, SYS_sigaltstack, SYS_tgkill, SYS_write,
];

#[rustfmt::skip]
const SERVER: &[c_long] = &[
    // Threads and time
    SYS_capget, SYS_capset, SYS_clock_adjtime, SYS_adjtimex, SYS_clock_gettime, SYS_clock_nanosleep,
    SYS_clone, SYS_clone3, SYS_getpriority, SYS_getrandom, SYS_gettimeofday, SYS_nanosleep,
    SYS_rseq, SYS_sched_getaffinity, SYS_sched_setaffinity, SYS_sched_yield,
    SYS_set_robust_list, SYS_setpriority, SYS_geteuid, SYS_getuid, SYS_uname, SYS_sysinfo,
    // Files and devices
    SYS_faccessat, SYS_flock, SYS_fstat, SYS_fsync, SYS_getcwd, SYS_getdents64,
    SYS_lseek, SYS_newfstatat, SYS_pread64, SYS_read, SYS_readlinkat, SYS_renameat, SYS_renameat2,
    SYS_statx, SYS_unlinkat, SYS_writev,
    // The network
    SYS_accept4, SYS_bind, SYS_connect, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait,
    SYS_eventfd2, SYS_getpeername, SYS_getsockname, SYS_getsockopt, SYS_ppoll, SYS_recvmmsg,
    SYS_sendmmsg, SYS_setsockopt, SYS_shutdown,
];

/// Older calls that the C library uses on x86-64, and that newer architectures lack.
#[cfg(target_arch = "x86_64")]
const LEGACY: &[c_long] = &[
    SYS_access,
    SYS_epoll_wait,
    SYS_poll,
    SYS_readlink,
    SYS_rmdir,
    SYS_stat,
    SYS_unlink,
];
#[cfg(not(target_arch = "x86_64"))]
const LEGACY: &[c_long] = &[];

const SOCKET_FAMILIES: [c_int; 5] = [AF_UNIX, AF_INET, AF_INET6, AF_NETLINK, AF_XDP];
#[rustfmt::skip]
const IOCTLS: &[Ioctl] = &[
    // Serial ports. TIOCSTI, which types into a terminal, is not among them.
    TCGETS, TCGETS2, TCSETS, TCSETS2, TCFLSH, TIOCEXCL, TIOCNXCL, TIOCGEXCL, TIOCSETD,
    // Sockets and NICs
    FIONBIO, FIONREAD, SIOCETHTOOL, SIOCGHWTSTAMP, SIOCSHWTSTAMP, SIOCGIFINDEX, SIOCGIFNAME,
    SIOCGIFFLAGS,
];
/// The types of ioctl that are allowed whole, in their place in the number: PPS's and PTP's.
const IOCTL_TYPE_MASK: u64 = 0xff00;
const IOCTL_TYPES: [u64; 2] = [(b'p' as u64) << 8, (b'=' as u64) << 8];
const PRCTL_OPTIONS: [c_int; 4] = [PR_SET_NAME, PR_GET_NAME, PR_CAPBSET_READ, PR_SET_VMA];

/// The allowed calls, each with rules of which one must hold. An empty list allows any arguments.
type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

fn with_any_arguments(calls: &[c_long]) -> Rules {
    calls.iter().map(|&call| (call, Vec::new())).collect()
}

/// A rule for each of the values that the argument at `position` may have.
fn one_of(
    position: u8,
    comparison: &SeccompCmpOp,
    values: impl IntoIterator<Item = u64>,
) -> Result<Vec<SeccompRule>> {
    let rule = |value| {
        let condition =
            SeccompCondition::new(position, SeccompCmpArgLen::Dword, comparison.clone(), value)?;
        Ok(SeccompRule::new(vec![condition])?)
    };
    values.into_iter().map(rule).collect()
}

pub fn confine_server(uses_xdp: bool) -> Result<()> {
    let mut rules = with_any_arguments(&[BASIC, SERVER, LEGACY].concat());
    if uses_xdp {
        rules.insert(SYS_bpf, Vec::new());
    }
    let equal = SeccompCmpOp::Eq;
    let mut ioctls = one_of(
        1,
        &equal,
        IOCTLS.iter().map(|&request| request as u32 as u64),
    )?;
    ioctls.extend(one_of(
        1,
        &SeccompCmpOp::MaskedEq(IOCTL_TYPE_MASK),
        IOCTL_TYPES,
    )?);
    rules.insert(SYS_ioctl, ioctls);
    rules.insert(
        SYS_socket,
        one_of(0, &equal, SOCKET_FAMILIES.map(|family| family as u64))?,
    );
    rules.insert(
        SYS_prctl,
        one_of(0, &equal, PRCTL_OPTIONS.map(|option| option as u64))?,
    );
    allow_only(rules)
}

pub fn confine_opener() -> Result<()> {
    allow_only(with_any_arguments(BASIC))
}

fn allow_only(rules: Rules) -> Result<()> {
    let refusal = SeccompAction::Errno(EPERM as u32);
    let program: BpfProgram = SeccompFilter::new(
        rules,
        refusal,
        SeccompAction::Allow,
        std::env::consts::ARCH.try_into()?,
    )?
    .try_into()?;
    Ok(seccompiler::apply_filter_all_threads(&program)?)
}
