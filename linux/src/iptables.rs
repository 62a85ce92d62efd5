//! Reads the tables of legacy iptables, which have no netlink interface.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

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
const TABLES: [&str; 5] = ["filter", "mangle", "nat", "raw", "security"];

/// The lists of tables that were opened as root, by their paths.
static LISTS: Mutex<Vec<(&str, File)>> = Mutex::new(Vec::new());

/// Only root may open the lists of tables, so a process calls this before it becomes another user.
pub fn hold_lists() {
    let open = |flavor: Flavor| Some((flavor.names, File::open(flavor.names).ok()?));
    *LISTS.lock().unwrap_or_else(PoisonError::into_inner) =
        [IPV4, IPV6].into_iter().filter_map(open).collect();
}

/// What differs between iptables and ip6tables.
pub struct Flavor {
    family: AddressFamily,
    level: libc::c_int,
    names: &'static str,
    /// How the names of the tables' modules begin.
    modules: &'static str,
    /// Where `target_offset` lies in a rule.
    target_offset: usize,
}

pub const IPV4: Flavor = Flavor {
    family: AddressFamily::INET,
    level: libc::SOL_IP,
    names: "/proc/thread-self/net/ip_tables_names",
    modules: "iptable",
    target_offset: 88,
};

pub const IPV6: Flavor = Flavor {
    family: AddressFamily::INET6,
    level: libc::SOL_IPV6,
    names: "/proc/thread-self/net/ip6_tables_names",
    modules: "ip6table",
    target_offset: 140,
};

impl Flavor {
    /// The tables in use in this namespace.
    pub fn tables(&self) -> io::Result<Vec<String>> {
        let names = (self.held_list()).map_or_else(|| fs::read_to_string(self.names), Ok);
        match names {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.loaded_tables().ok_or(error)
            }
            names => Ok(names?.lines().map(str::to_owned).collect()),
        }
    }

    fn held_list(&self) -> Option<String> {
        let mut lists = LISTS.lock().unwrap_or_else(PoisonError::into_inner);
        let (_, list) = lists.iter_mut().find(|(path, _)| *path == self.names)?;
        list.rewind().and_then(|()| io::read_to_string(list)).ok()
    }

    /// For a list that came with its module, after [`hold_lists`]. Every table is then a module
    /// too, which is loaded at its first use in any namespace.
    fn loaded_tables(&self) -> Option<Vec<String>> {
        let is_loaded = |module: &str| Path::new("/sys/module").join(module).exists();
        let tables = (TABLES.into_iter().map(str::to_owned))
            .filter(|table| is_loaded(&format!("{}_{table}", self.modules)));
        // Built in, it has no such file, and its tables leave no trace there.
        is_loaded(&format!(
            "{}/initstate",
            self.modules.replace("table", "_tables")
        ))
        .then(|| tables.collect())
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
