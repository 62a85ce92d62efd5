//! Bytes in a BPF array, mapped read-only.

#![allow(unsafe_code)]

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::{Array, IterableMap, MapData};
use fib::PAGE;
use rustix::mm::{MapFlags, ProtFlags, mmap};

pub fn mapped(bytes: &[u8]) -> Result<&'static [u8]> {
    let pages = bytes.len().div_ceil(PAGE);
    let array = Array::<MapData, [u8; PAGE]>::create(pages as u32, 1 << 10)
        .context("cannot create a BPF array")?;
    let flags = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: a fresh mapping, which is never unmapped.
    unsafe {
        let start = mmap(
            std::ptr::null_mut(),
            pages * PAGE,
            flags,
            MapFlags::SHARED,
            array.map().fd().as_fd(),
            0,
        )?;
        let mapped = std::slice::from_raw_parts_mut(start.cast(), bytes.len());
        mapped.copy_from_slice(bytes);
        Ok(mapped)
    }
}
