//! The system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use rustix::process::Pid;
use rustix::thread::{UnshareFlags, move_into_link_name_space};

/// A node's network, and the mounts that hold its view of `/sys`.
pub struct Namespaces {
    pub net: OwnedFd,
    pub mounts: OwnedFd,
}

impl Namespaces {
    /// Moves the calling thread in. Allocates nothing.
    pub fn enter(&self) -> io::Result<()> {
        // Entering a mount namespace resets the working directory.
        let mut directory = [0; libc::PATH_MAX as usize];
        // SAFETY: the length is the buffer's.
        let known = !unsafe { libc::getcwd(directory.as_mut_ptr(), directory.len()) }.is_null();
        unshare(UnshareFlags::FS)?;
        move_into_link_name_space(self.net.as_fd(), None)?;
        move_into_link_name_space(self.mounts.as_fd(), None)?;
        if known {
            // SAFETY: `getcwd` ended the string with a zero.
            check(unsafe { libc::chdir(directory.as_ptr()) })?;
        }
        Ok(())
    }

    pub fn enter_before_exec(self: Arc<Self>, command: &mut Command) {
        // SAFETY: `enter` only makes system calls, which a forked child may.
        unsafe { command.pre_exec(move || self.enter()) };
    }
}

pub fn unshare(flags: UnshareFlags) -> io::Result<()> {
    assert!(!flags.contains(UnshareFlags::FILES));
    // SAFETY: the table of descriptors stays shared with the other threads.
    Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
}

/// Runs `work` in a forked process with its own session, which holds no descriptor but `kept` and
/// takes no signal but SIGKILL. Another thread may have held the allocator's lock at the fork, so
/// `work` hangs if it allocates.
pub fn fork_apart(kept: [BorrowedFd; 2], work: fn([BorrowedFd; 2])) -> io::Result<Pid> {
    // SAFETY: the child only makes system calls, and never returns into the parent's code.
    if let Some(child) = Pid::from_raw(check(unsafe { libc::fork() })?) {
        return Ok(child);
    }
    let [one, other] = kept.map(|fd| fd.as_raw_fd());
    let (low, high) = (one.min(other), one.max(other));
    // SAFETY: nothing in this process uses a closed descriptor again, and the set is a local.
    unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &raw const all, std::ptr::null_mut());
        libc::setsid();
        for (first, last) in [(0, low - 1), (low + 1, high - 1), (high + 1, i32::MAX)] {
            if first <= last {
                libc::syscall(libc::SYS_close_range, first, last, 0);
            }
        }
        work(kept);
        libc::_exit(0)
    }
}

/// Binds a packet socket to a port. With `protocol` 0 it only sends.
pub fn bind_to_port(socket: impl AsFd, index: u32, protocol: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (fd, length) = (
        socket.as_fd().as_raw_fd(),
        size_of_val(&address) as libc::socklen_t,
    );
    // SAFETY: the length is the address's.
    check(unsafe { libc::bind(fd, (&raw const address).cast(), length) }).map(drop)
}

/// Switches on an option of `SOL_PACKET`.
pub fn enable_packet_option(socket: impl AsFd, option: libc::c_int) -> io::Result<()> {
    let on: libc::c_int = 1;
    let (fd, length) = (
        socket.as_fd().as_raw_fd(),
        size_of_val(&on) as libc::socklen_t,
    );
    // SAFETY: the length is the value's.
    check(unsafe { libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const on).cast(), length) })
        .map(drop)
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
