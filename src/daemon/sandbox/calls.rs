//! The system calls by which a process would run a program or get at another process.

use std::collections::BTreeMap;
use std::env::consts::ARCH;

use anyhow::Result;
use libc::c_long;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
    apply_filter,
};

const FORBIDDEN: &[c_long] = &[
    libc::SYS_execve,
    libc::SYS_execveat,
    // With no process of its own, a child is known to the supervisor by its pid.
    #[cfg(target_arch = "x86_64")]
    libc::SYS_fork,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_vfork,
    libc::SYS_ptrace,
    libc::SYS_process_vm_readv,
    libc::SYS_process_vm_writev,
    libc::SYS_pidfd_getfd,
    // A new user namespace comes with every capability.
    libc::SYS_unshare,
    libc::SYS_setns,
    // These go round the filter, and round the checks on a path.
    libc::SYS_io_uring_setup,
    libc::SYS_open_by_handle_at,
];

/// The x32 ABI passes for x86-64, with this bit in its numbers.
const X32: c_long = 0x4000_0000;
/// The calls that have other numbers there, `execve` and `ioctl` among them.
const X32_ONLY: std::ops::RangeInclusive<c_long> = 512..=547;

type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

pub fn restrict() -> Result<()> {
    let when = |argument, test, value| {
        let condition = SeccompCondition::new(argument, SeccompCmpArgLen::Dword, test, value)?;
        SeccompRule::new(vec![condition])
    };
    let mut forbidden: Rules = FORBIDDEN.iter().map(|&call| (call, Vec::new())).collect();
    let no_thread = when(0, MaskedEq(libc::CLONE_THREAD as u64), 0)?;
    forbidden.insert(libc::SYS_clone, vec![no_thread]);
    // Both type into the terminal that the log goes to, where root's shell would read it.
    let typing = [libc::TIOCSTI, libc::TIOCLINUX].map(|request| when(1, Eq, request as _));
    forbidden.insert(
        libc::SYS_ioctl,
        typing.into_iter().collect::<Result<_, _>>()?,
    );
    refuse(forbidden, libc::EPERM)?;
    // A filter cannot see its flags. The C library falls back on `clone` after this error.
    refuse([(libc::SYS_clone3, Vec::new())].into(), libc::ENOSYS)
}

fn refuse(mut rules: Rules, error: i32) -> Result<()> {
    if cfg!(target_arch = "x86_64") {
        let calls: Vec<_> = rules.keys().copied().chain(X32_ONLY).collect();
        rules.extend(calls.into_iter().map(|call| (call | X32, Vec::new())));
    }
    let filter = SeccompFilter::new(
        rules
            .into_iter()
            .map(|(call, rules)| (call as _, rules))
            .collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(error.unsigned_abs()),
        ARCH.try_into()?,
    )?;
    Ok(apply_filter(&BpfProgram::try_from(filter)?)?)
}
