//! DPDK's tables, through the shim in `dpdk.c`.

#![allow(unsafe_code)]

use std::collections::HashSet;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::process::Command;

use anyhow::{Result, bail, ensure};
use libloading::Library;

use super::Route;
use super::huge_pages::HugePages;
use crate::harness::compile_c;
use crate::prefixes::{Prefix, Version};

/// The bits that both of DPDK's tables index directly. Each 8 more take a group of 256 entries.
const ROOT_BITS: u8 = 24;

pub struct Dpdk {
    pub version: String,
    /// Or why it has none.
    pub huge_pages: Result<HugePages>,
    create: unsafe extern "C" fn(bool, u32, u32, u32) -> *mut c_void,
    add: unsafe extern "C" fn(bool, *mut c_void, &[u8; 16], u8, u16) -> c_int,
    select: unsafe extern "C" fn(bool, *mut c_void, bool) -> c_int,
    lookup: unsafe extern "C" fn(bool, *mut c_void, *const c_void, *mut u64, c_int) -> c_int,
    free: unsafe extern "C" fn(bool, *mut c_void),
}

impl Dpdk {
    /// Compiles the shim and starts DPDK with this much memory, once in a process. `None` where
    /// DPDK is not installed.
    pub fn start(mib: u16) -> Result<Option<Self>> {
        let flags = Command::new("pkg-config")
            .args(["--cflags", "--libs", "libdpdk"])
            .output();
        let Some(flags) = flags.ok().filter(|output| output.status.success()) else {
            return Ok(None);
        };
        let flags = format!("-O3 -shared -fPIC {}", String::from_utf8(flags.stdout)?);
        let shim = compile_c("cc", include_str!("dpdk.c"), &flags)?;
        let huge_pages = HugePages::reserve(mib.into());

        // SAFETY: the library is the one just compiled, the types are those in dpdk.c, and it is
        // never unloaded. `peer_start` returns null or a static string.
        unsafe {
            let shim = Box::leak(Box::new(Library::new(&shim)?));
            let start: unsafe extern "C" fn(bool, c_int) -> *const c_char =
                *shim.get(b"peer_start")?;
            let version = start(huge_pages.is_ok(), mib.into());
            ensure!(!version.is_null(), "DPDK does not start");
            Ok(Some(Self {
                version: CStr::from_ptr(version).to_string_lossy().into(),
                huge_pages,
                create: *shim.get(b"peer_create")?,
                add: *shim.get(b"peer_add")?,
                select: *shim.get(b"peer_select")?,
                lookup: *shim.get(b"peer_lookup")?,
                free: *shim.get(b"peer_free")?,
            }))
        }
    }

    /// A table of `routes` with the narrowest entries that hold its hops and groups.
    pub fn table(&self, version: Version, routes: &[Route]) -> Result<Table<'_>> {
        let groups = groups_needed(routes);
        let highest_hop = routes.iter().map(|route| route.hop).max().unwrap_or(0);
        // rte_fib6 has no entries of one byte.
        for width in version.pick(0, 1)..=2 {
            // An entry keeps one bit for itself.
            let highest_value = u32::MAX >> (33 - (8 << width));
            if groups.max(highest_hop.into()) <= highest_value {
                // DPDK reserves groups for each route, also those that routes share.
                let room = highest_value
                    .min(64 + 2 * groups + version.pick(0, 3 * routes.len() as u32 / 2));
                if let Some(mut table) = self.fill(version == Version::V6, routes, width, room) {
                    table.bytes = ((1 << ROOT_BITS) + 256 * groups as usize) << width;
                    return Ok(table);
                }
            }
        }
        bail!("DPDK cannot hold {} routes", routes.len())
    }

    fn fill(&self, v6: bool, routes: &[Route], width: u32, groups: u32) -> Option<Table<'_>> {
        // SAFETY: plain values go in.
        let fib = unsafe { (self.create)(v6, routes.len() as u32 + 1, width, groups) };
        let table = (!fib.is_null()).then(|| Table {
            dpdk: self,
            v6,
            fib,
            bytes: 0,
        })?;
        let added = routes.iter().all(|Route { prefix, hop }| {
            // SAFETY: `fib` is a live table of this family.
            unsafe { (self.add)(v6, fib, &prefix.start.to_be_bytes(), prefix.len, *hop) == 0 }
        });
        added.then_some(table)
    }
}

fn groups_needed(routes: &[Route]) -> u32 {
    let groups = routes.iter().flat_map(|Route { prefix, .. }| {
        let depths = (ROOT_BITS..prefix.len).step_by(8);
        depths.map(|depth| Prefix::round(prefix.start, depth))
    });
    groups.collect::<HashSet<_>>().len() as u32
}

pub struct Table<'a> {
    dpdk: &'a Dpdk,
    v6: bool,
    fib: *mut c_void,
    /// What look-ups can touch: no spare group, and not the tree of routes behind them.
    pub bytes: usize,
}

impl Table<'_> {
    /// Chooses the AVX-512 or the scalar look-up, and says whether this machine has it.
    pub fn select(&self, vector: bool) -> bool {
        // SAFETY: `fib` is a live table of this family.
        unsafe { (self.dpdk.select)(self.v6, self.fib, vector) == 0 }
    }

    /// Takes IPv4 addresses as `u32` and IPv6 addresses as `[u8; 16]`.
    #[inline]
    pub fn lookup<A: bytemuck::Pod>(&self, addresses: &[A], hops: &mut [u64]) {
        assert!(size_of::<A>() == if self.v6 { 16 } else { 4 } && hops.len() >= addresses.len());
        let (count, addresses) = (addresses.len() as c_int, addresses.as_ptr().cast());
        // SAFETY: both arrays hold `count` elements of the sizes that DPDK expects, and it only
        // reads the addresses.
        unsafe { (self.dpdk.lookup)(self.v6, self.fib, addresses, hops.as_mut_ptr(), count) };
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        // SAFETY: `fib` is a live table of this family, and is not used again.
        unsafe { (self.dpdk.free)(self.v6, self.fib) }
    }
}
