//! Reads the tables of legacy iptables, which have no netlink interface.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, OwnedFd};
use std::{fs, io};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::field;

const GET_INFO: libc::c_int = 64;
const GET_ENTRIES: libc::c_int = 65;
const NAME_LEN: usize = 32;
/// Offsets in `struct ipt_getinfo`, which `ip6t_getinfo` shares.
const VALID_HOOKS: usize = 32;
const FIRST_RULES: usize = 36;
const POLICIES: usize = 56;
const ENTRIES_SIZE: usize = 80;
const INFO_LEN: usize = 84;
/// Where the rules begin in `struct ipt_get_entries`.
const ENTRIES: usize = 40;
/// Where the verdict lies in `struct xt_standard_target`, and its value for ACCEPT.
const VERDICT: usize = 32;
const ACCEPT: i32 = -2;

/// What differs between iptables and ip6tables.
pub struct Flavor {
    family: AddressFamily,
    level: libc::c_int,
    names: &'static str,
    /// Where `target_offset` lies in a rule.
    target_offset: usize,
}

pub const IPV4: Flavor = Flavor {
    family: AddressFamily::INET,
    level: libc::SOL_IP,
    names: "/proc/thread-self/net/ip_tables_names",
    target_offset: 88,
};

pub const IPV6: Flavor = Flavor {
    family: AddressFamily::INET6,
    level: libc::SOL_IPV6,
    names: "/proc/thread-self/net/ip6_tables_names",
    target_offset: 140,
};

impl Flavor {
    /// The tables in use in this namespace.
    pub fn tables(&self) -> io::Result<Vec<String>> {
        match fs::read_to_string(self.names) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            names => Ok(names?.lines().map(str::to_owned).collect()),
        }
    }

    /// The first of these `NF_INET_*` hooks at which a table has a rule or a policy other than
    /// ACCEPT. Needs `CAP_NET_ADMIN`.
    pub fn first_active_hook(&self, table: &str, hooks: &[u32]) -> io::Result<Option<u32>> {
        let socket = net::socket_with(self.family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        let info = self.get(&socket, GET_INFO, named(table, INFO_LEN))?;
        let word = |at: usize| field(&info, at).map_or(0, u32::from_ne_bytes) as usize;
        let hooks = hooks
            .iter()
            .copied()
            .filter(|hook| word(VALID_HOOKS) >> hook & 1 == 1);
        let policy = |hook: u32| word(POLICIES + 4 * hook as usize);
        let has_rules = |&hook: &u32| word(FIRST_RULES + 4 * hook as usize) != policy(hook);
        if let Some(hook) = hooks.clone().find(has_rules) {
            return Ok(Some(hook));
        }
        let mut request = named(table, ENTRIES + word(ENTRIES_SIZE));
        request[NAME_LEN..][..4].copy_from_slice(&info[ENTRIES_SIZE..]);
        let entries = self.get(&socket, GET_ENTRIES, request)?;
        let verdict = |hook| {
            let rule = ENTRIES + policy(hook);
            let target = field(&entries, rule + self.target_offset).map(u16::from_ne_bytes)?;
            field(&entries, rule + usize::from(target) + VERDICT).map(i32::from_ne_bytes)
        };
        Ok(hooks
            .into_iter()
            .find(|&hook| verdict(hook) != Some(ACCEPT)))
    }

    fn get(&self, socket: &OwnedFd, option: libc::c_int, mut data: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut len = libc::socklen_t::try_from(data.len()).map_err(|_| Errno::OVERFLOW)?;
        let (fd, pointer) = (socket.as_raw_fd(), data.as_mut_ptr().cast());
        // SAFETY: the kernel reads and writes at most `len` bytes, which is the buffer's length.
        match unsafe { libc::getsockopt(fd, self.level, option, pointer, &raw mut len) } {
            0 => Ok(data),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// A request of `len` bytes that begins with a table's name.
fn named(table: &str, len: usize) -> Vec<u8> {
    let mut request: Vec<u8> = table.bytes().take(NAME_LEN - 1).collect();
    request.resize(len, 0);
    request
}
