//! Sheds privileges: capabilities before any thread starts, and system calls once all have.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::config::{Config, Seccomp, UplinkMode, UplinkSpec};

#[rustfmt::skip]
const CALLS: &[c_long] = &[
    // Descriptors and waiting.
    SYS_read, SYS_readv, SYS_pread64, SYS_write, SYS_writev, SYS_close, SYS_lseek, SYS_fcntl, SYS_ppoll,
    SYS_epoll_ctl, SYS_epoll_pwait, SYS_eventfd2, SYS_futex, SYS_sched_yield, SYS_clock_gettime,
    SYS_clock_nanosleep, SYS_gettimeofday, SYS_restart_syscall,
    // Memory.
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise,
    // Threads and signals.
    SYS_exit, SYS_exit_group, SYS_set_robust_list, SYS_rseq, SYS_sigaltstack, SYS_rt_sigaction,
    SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigtimedwait, SYS_gettid, SYS_getpid, SYS_geteuid,
    SYS_sched_getaffinity, SYS_getrandom, SYS_prlimit64, SYS_uname, SYS_sysinfo,
    // Sockets.
    SYS_accept4, SYS_bind, SYS_listen, SYS_connect, SYS_shutdown, SYS_recvfrom, SYS_recvmsg, SYS_sendto,
    SYS_sendmsg, SYS_getsockname, SYS_getsockopt, SYS_setsockopt,
    // Files: the configuration, the state directory, the sockets' own, and users' names.
    SYS_openat, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_fstatfs, SYS_readlinkat, SYS_unlinkat, SYS_renameat2,
    SYS_fallocate, SYS_ftruncate, SYS_fchmod, SYS_fdatasync, SYS_statfs, SYS_fchownat, SYS_getcwd, SYS_getdents64, SYS_faccessat,
];

/// Older calls that the C library uses where there are any.
#[cfg(target_arch = "x86_64")]
const OLD_CALLS: &[c_long] = &[
    SYS_poll,
    SYS_epoll_wait,
    SYS_open,
    SYS_stat,
    SYS_lstat,
    SYS_readlink,
    SYS_unlink,
    SYS_rename,
    SYS_renameat,
    SYS_lchown,
    SYS_access,
];
#[cfg(not(target_arch = "x86_64"))]
const OLD_CALLS: &[c_long] = &[SYS_renameat];

/// What it takes to open an uplink.
pub fn capabilities_for(uplink: &UplinkSpec) -> &'static [Capability] {
    use Capability::*;
    match uplink.mode {
        UplinkMode::Packet | UplinkMode::Auto if uplink.host => {
            &[CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF]
        }
        UplinkMode::Packet | UplinkMode::Auto => &[CAP_NET_RAW],
        UplinkMode::Tap => &[CAP_NET_ADMIN],
        UplinkMode::Xdp => &[CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF, CAP_IPC_LOCK],
    }
}

/// What opening its uplinks again, and making sockets for other users, can need. A reload can add an
/// uplink in the default mode.
pub fn needed_capabilities(config: &Config) -> CapsHashSet {
    let of_uplinks = config.uplinks.iter().flat_map(capabilities_for);
    let of_uplinks = of_uplinks.chain(config.has_file.then_some(&Capability::CAP_NET_RAW));
    of_uplinks.chain(&[Capability::CAP_CHOWN, Capability::CAP_DAC_OVERRIDE]).copied().collect()
}

/// For this thread, and those that it starts from now on.
pub fn keep_capabilities(wanted: &CapsHashSet) -> Result<()> {
    let kept = &caps::read(None, CapSet::Permitted)? & wanted;
    // Only a process with CAP_SETPCAP can shrink this set, and without `exec` it does not matter.
    let _ = caps::clear(None, CapSet::Bounding);
    // A kernel that has no ambient set has nothing in it.
    let _ = caps::clear(None, CapSet::Ambient);
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    Ok(caps::set(None, CapSet::Permitted, &kept)?)
}

pub fn drop_all_capabilities() {
    // Giving up is always allowed.
    let _ = keep_capabilities(&CapsHashSet::new());
}

/// Applies to every thread, and sets `no_new_privs`.
pub fn filter_system_calls(mode: Seccomp, may_use_bpf: bool) -> Result<()> {
    nix::sys::prctl::set_no_new_privs()?;
    let otherwise = match mode {
        Seccomp::Deny => SeccompAction::Errno(EPERM as u32),
        Seccomp::Kill => SeccompAction::KillProcess,
        Seccomp::Off => return Ok(()),
    };
    let rule = |argument: u8, op: SeccompCmpOp, value: u64| {
        SeccompRule::new(vec![SeccompCondition::new(argument, SeccompCmpArgLen::Dword, op, value)?])
    };
    let any_of = |argument: u8, values: &[u64]| {
        values
            .iter()
            .map(|&value| rule(argument, SeccompCmpOp::Eq, value))
            .collect::<Result<Vec<_>, _>>()
    };
    let mut rules: BTreeMap<_, _> = CALLS
        .iter()
        .chain(OLD_CALLS)
        .chain(&[SYS_clone3])
        .map(|&call| (call, Vec::new()))
        .collect();
    rules.extend(may_use_bpf.then_some((SYS_bpf, Vec::new())));
    rules.insert(
        SYS_socket,
        any_of(0, &[AF_UNIX, AF_NETLINK, AF_PACKET, AF_XDP].map(|family| family as u64))?,
    );
    rules.insert(
        SYS_clone,
        vec![rule(0, SeccompCmpOp::MaskedEq(CLONE_THREAD as u64), CLONE_THREAD as u64)?],
    );
    rules.insert(
        SYS_prctl,
        any_of(0, &[PR_SET_NAME as u64, PR_GET_NAME as u64, PR_CAPBSET_READ as u64])?,
    );
    rules.insert(SYS_tgkill, any_of(0, &[std::process::id().into()])?);
    let requests = [
        FIONBIO,
        TCGETS,
        SIOCGIFMTU,
        SIOCSIFMTU,
        SIOCSIFHWADDR,
        SIOCGIFFLAGS,
        SIOCSIFFLAGS,
        SIOCETHTOOL,
        TUNSETIFF,
        TUNSETVNETHDRSZ,
        TUNSETOFFLOAD,
        crate::dev::interface::ADD_TO_BRIDGE,
    ];
    rules.insert(SYS_ioctl, any_of(1, &requests)?);

    // A filter cannot see clone3's flags, so the C library is told to use clone instead.
    let no_clone3 = (
        [(SYS_clone3, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(ENOSYS as u32),
    );
    for (rules, otherwise, action) in [no_clone3, (rules, otherwise, SeccompAction::Allow)] {
        let program: BpfProgram =
            SeccompFilter::new(rules, otherwise, action, std::env::consts::ARCH.try_into()?)?
                .try_into()?;
        seccompiler::apply_filter_all_threads(&program)
            .context("cannot filter system calls; give --seccomp off to do without")?;
    }
    Ok(())
}
