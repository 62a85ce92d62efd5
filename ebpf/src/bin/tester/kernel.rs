//! Safe forms of the maps, the frame and the kernel's helpers.

#![allow(non_upper_case_globals, reason = "the lab finds maps by name")]

use core::arch::asm;

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::btf_maps::{Array, DevMap};
use aya_ebpf::helpers;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;

use crate::headers::{Ethernet, Ipv4, Ipv6};
use crate::layout::{BLOCK_ENTRIES, Block, COPIES, Entry, State};

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[btf_map]
static tester_state: Array<State, 1> = Array::new();
/// The loader gives it its length.
#[btf_map]
static tester_script: Array<Block, 1> = Array::new();
/// Each entry is the port that frames leave by.
#[btf_map]
static tester_copies: DevMap<{ COPIES as usize }> = DevMap::new();

pub enum Frame<'a> {
    Ipv4(&'a mut Ipv4),
    Ipv6(&'a mut Ipv6),
}

/// Call it once in a run.
#[inline(always)]
pub fn state() -> Option<&'static mut State> {
    // SAFETY: all of a tester's programs run on one core, one at a time.
    unsafe { tester_state.get_ptr_mut(0)?.as_mut() }
}

#[inline(always)]
pub fn entry(index: u64) -> Option<&'static Entry> {
    let block = tester_script.get((index / BLOCK_ENTRIES as u64) as u32)?;
    Some(&block[index as usize % BLOCK_ENTRIES])
}

/// `None` for what cannot be the tester's own, such as ARP and neighbour discovery.
#[inline(always)]
pub fn frame(context: &mut XdpContext) -> Option<Frame<'_>> {
    let (start, end): (*mut u8, *mut u8);
    // SAFETY: the kernel passes a valid context, which begins with `data` and `data_end`. The
    // compiler would take them for 32-bit numbers.
    unsafe {
        asm!(
            "{start} = *(u32 *)({context} + 0)",
            "{end} = *(u32 *)({context} + 4)",
            context = in(reg) context.ctx,
            start = out(reg) start,
            end = out(reg) end,
            options(nostack, readonly),
        );
    }
    let holds = |length| start.wrapping_add(length) <= end;
    // SAFETY: the bounds are checked, the types are packed, and any bits make them.
    unsafe {
        let ethernet = holds(size_of::<Ipv4>()).then(|| &*start.cast::<Ethernet>())?;
        match u16::from_be(ethernet.kind) {
            _ if ethernet.is_multicast() => None,
            0x0800 => Some(Frame::Ipv4(&mut *start.cast())),
            0x86dd if holds(size_of::<Ipv6>()) => Some(Frame::Ipv6(&mut *start.cast())),
            _ => None,
        }
    }
}

#[inline(always)]
pub fn redirect(ifindex: u32) -> u32 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_redirect(ifindex, 0) as u32 }
}

#[inline(always)]
pub fn copy_to_all() -> u32 {
    let (Ok(action) | Err(action)) = tester_copies.redirect(0, BPF_F_BROADCAST.into());
    action
}

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_ktime_get_ns() }
}
