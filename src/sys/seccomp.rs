//! The system calls that remain after start-up. Any other fails with EPERM.

use anyhow::Result;
use libc::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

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
    SYS_prctl, SYS_rseq, SYS_sched_getaffinity, SYS_sched_setaffinity, SYS_sched_yield,
    SYS_set_robust_list, SYS_setpriority, SYS_geteuid, SYS_getuid, SYS_uname, SYS_sysinfo,
    // Files and devices
    SYS_faccessat, SYS_flock, SYS_fstat, SYS_fsync, SYS_getcwd, SYS_getdents64, SYS_ioctl,
    SYS_lseek, SYS_newfstatat, SYS_pread64, SYS_read, SYS_readlinkat, SYS_renameat, SYS_renameat2,
    SYS_statx, SYS_unlinkat, SYS_writev,
    // The network
    SYS_accept4, SYS_bind, SYS_connect, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait,
    SYS_eventfd2, SYS_getpeername, SYS_getsockname, SYS_getsockopt, SYS_ppoll, SYS_recvmmsg,
    SYS_sendmmsg, SYS_setsockopt, SYS_shutdown, SYS_socket,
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

pub fn confine_server(uses_xdp: bool) -> Result<()> {
    let mut calls = [BASIC, SERVER, LEGACY].concat();
    if uses_xdp {
        calls.push(SYS_bpf);
    }
    allow_only(&calls)
}

pub fn confine_opener() -> Result<()> {
    allow_only(BASIC)
}

fn allow_only(calls: &[c_long]) -> Result<()> {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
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
