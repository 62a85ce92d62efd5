//! Counts the BPF programs on a link's tcx hooks, which netlink does not show.

#![allow(unsafe_code)]

use std::io;

const BPF_PROG_QUERY: libc::c_long = 16;
/// Where `count` lies among the words of the query.
const COUNT: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress = 46,
    Egress = 47,
}

/// Gives 0 before Linux 6.6, which has no such hooks, and for a link that has gone.
pub fn program_count(ifindex: u32, hook: Hook) -> io::Result<u32> {
    let mut query = [0u32; 16];
    (query[0], query[1]) = (ifindex, hook as u32);
    let (pointer, size) = (query.as_mut_ptr(), size_of_val(&query));
    // SAFETY: the query holds no pointer, and the kernel writes only inside its 64 bytes.
    if unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, pointer, size) } == 0 {
        return Ok(query[COUNT]);
    }
    let error = io::Error::last_os_error();
    match error.raw_os_error() {
        Some(libc::EINVAL | libc::ENODEV) => Ok(0),
        _ => Err(error),
    }
}
