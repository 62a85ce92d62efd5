//! Safe forms of the kernel's helpers.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers;
use aya_ebpf::programs::TcContext;
use bytemuck::Pod;
use forward::layout::VethFields;

/// The kernel lends some helpers only to GPL-compatible programs.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// A [`VethFields`], as words. Set by the loader.
#[unsafe(no_mangle)]
static VETH_FIELDS: [u64; 4] = [0; 4];

/// The verifier sees these as constants.
#[inline(always)]
pub fn veth_fields() -> &'static VethFields {
    // SAFETY: the types have one size and alignment, and any bits make either.
    unsafe { &*core::hint::black_box(&raw const VETH_FIELDS).cast() }
}

/// Takes effect when the program returns `XDP_REDIRECT`. With no flags it cannot fail.
#[inline(always)]
pub fn redirect(ifindex: u32) {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_redirect(ifindex, 0) };
}

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn cpu() -> u32 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_get_smp_processor_id() }
}

/// `None` where the address holds nothing.
#[inline(always)]
pub fn read_kernel<T: Pod>(address: u64) -> Option<T> {
    // SAFETY: the helper checks the address, and any bits make a `T`.
    unsafe { helpers::bpf_probe_read_kernel(address as *const T) }.ok()
}

/// The count of timer ticks. The verifier turns this call into a load.
#[inline(always)]
pub fn tick() -> u64 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_jiffies64() }
}

/// As of the last timer tick, and far cheaper.
#[inline(always)]
pub fn coarse_now_ns() -> u64 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_ktime_get_coarse_ns() }
}

#[inline(always)]
pub fn return_to_port(context: &TcContext) -> Option<i32> {
    let length = context.len().checked_sub(size_of::<u32>() as u32)?;
    let ifindex: u32 = context.load(length as usize).ok()?;
    // Should this fail, IP drops the extra bytes as padding.
    // SAFETY: the kernel passes a valid context, and no pointer into the frame is held.
    unsafe { helpers::bpf_skb_change_tail(context.skb.skb, length, 0) };
    // SAFETY: takes no pointer.
    Some(unsafe { helpers::bpf_redirect(ifindex, BPF_F_INGRESS.into()) } as i32)
}
