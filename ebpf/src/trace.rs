//! The program's part in `ripwire trace`.
//!
//! An entry of the ring is put together in a map, since the frame is copied before it is rewritten and again after.

use core::arch::asm;

use aya_ebpf::bindings::{BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::helpers;
use aya_ebpf::programs::XdpContext;
use bytemuck::{Pod, Zeroable};
use forward::trace::{Bytes, Filter, MAX_SNAP_LENGTH, Record, Sighting, Verdict};
use forward::{Frame, Reason};

use crate::kernel;
use crate::maps::{Maps, rw_trace, rw_trace_draft, rw_trace_lost};
use crate::packet::Packet;

/// It waits for its frame to leave while `record.before` has a time.
#[repr(C)]
struct Draft {
    record: Record,
    frames: [u8; 2 * MAX_SNAP_LENGTH],
}

/// Tells of a frame that is still as it arrived. If it is forwarded, [`rewritten`] must follow.
///
/// Not inlined: what is rare stays out of the hot path's registers and cache lines.
#[inline(never)]
pub fn decided(packet: &Packet, verdict: &Verdict) {
    // SAFETY: this is the only reference, and it ends before the call.
    if let Some(draft) = unsafe { draft() } {
        draft.record.verdict = *verdict;
        trace_before(packet.0.ctx);
    }
}

/// Tells of a frame that is ready to leave.
#[inline(always)]
pub fn rewritten(context: *mut xdp_md) {
    if Maps::get().is_some_and(|maps| maps.state.is_tracing()) {
        core::hint::cold_path();
        trace_after(context);
    }
}

// These are global functions, so that the verifier checks each once.

#[unsafe(no_mangle)]
#[inline(never)]
pub fn trace_before(context: *mut xdp_md) -> u32 {
    before(&Packet(XdpContext::new(context))).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn trace_after(context: *mut xdp_md) -> u32 {
    after(&Packet(XdpContext::new(context))).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn trace_wants(context: *mut xdp_md) -> u32 {
    let packet = Packet(XdpContext::new(context));
    filter().is_some_and(|it| it.wants_frame(&packet)).into()
}

#[inline(always)]
fn before(packet: &Packet) -> Option<()> {
    // SAFETY: nothing that this calls takes the draft.
    let (filter, draft) = (filter()?, unsafe { draft() }?);
    draft.record.before.time_ns = 0;
    let reason = Reason::from_stored(draft.record.verdict.reason);
    if !filter.wants_reason(reason)
        || !filter.wants_port(draft.record.verdict.ingress_ifindex)
        || trace_wants(packet.0.ctx) == 0
    {
        return None;
    }
    draft.record.queue = packet.0.rx_queue_index().into();
    draft.record.before = draft.copy(packet, 0, filter);
    draft.record.after = Sighting::zeroed();
    if reason != Reason::Forwarded {
        draft.submit();
    }
    Some(())
}

#[inline(always)]
fn after(packet: &Packet) -> Option<()> {
    // SAFETY: nothing that this calls takes the draft.
    let (filter, draft) = (filter()?, unsafe { draft() }?);
    if draft.record.before.time_ns == 0 {
        return None;
    }
    if filter.keeps_after != 0 {
        draft.record.after = draft.copy(packet, draft.record.before.kept.into(), filter);
    }
    draft.submit();
    Some(())
}

#[inline(always)]
fn filter() -> Option<&'static Filter> {
    Maps::get()?.trace_filter()
}

/// The entry is this CPU's own, and XDP programs do not interrupt each other.
///
/// # Safety
/// No other reference to it may be in use.
#[inline(always)]
unsafe fn draft() -> Option<&'static mut Draft> {
    const { assert!(size_of::<Draft>() <= size_of::<[u64; 4096]>()) };
    // SAFETY: the entry is large enough, and any bits make a draft.
    (rw_trace_draft.get_ptr_mut(0)).map(|entry| unsafe { &mut *entry.cast() })
}

impl Draft {
    /// Copies the frame into `frames`, from `place` on.
    #[inline(always)]
    fn copy(&mut self, packet: &Packet, place: u64, filter: &Filter) -> Sighting {
        let (time_ns, length) = (kernel::now_ns(), packet.whole_length() as u64);
        // The helper takes no size that may be zero.
        let last = length.min(filter.snap_length).wrapping_sub(1);
        let kept = at_most::<{ MAX_SNAP_LENGTH - 1 }>(last) + 1;
        // SAFETY: the place and the size are each at most half of `frames`.
        let failure = unsafe {
            let place = (self.frames.as_mut_ptr()).add(at_most::<MAX_SNAP_LENGTH>(place));
            helpers::bpf_xdp_load_bytes(packet.0.ctx, 0, place.cast(), kept as u32)
        };
        Sighting {
            time_ns,
            length: length as u32,
            kept: if failure == 0 { kept as u32 } else { 0 },
        }
    }

    /// When the ring is full, the entry is counted as lost.
    #[inline(always)]
    fn submit(&mut self) {
        let Record { before, after, .. } = &self.record;
        let kept = u64::from(before.kept) + u64::from(after.kept);
        let size = size_of::<Record>() + at_most::<{ 2 * MAX_SNAP_LENGTH }>(kept);
        // SAFETY: a draft has no padding, and at least that size.
        let entry = unsafe { core::slice::from_raw_parts((&raw const *self).cast::<u8>(), size) };
        // The reader polls. Waking it would cost an interrupt.
        if (rw_trace.output_untyped::<[u8]>(entry, BPF_RB_NO_WAKEUP.into())).is_err()
            && let Some(lost) = rw_trace_lost.get_ptr_mut(self.record.verdict.ingress_slot)
        {
            // SAFETY: the entry is an aligned word, and the addition is atomic.
            unsafe { asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) lost, in(reg) 1_u64) };
        }
        self.record.before.time_ns = 0;
    }
}

/// In assembly, so that the verifier sees the bound on the very register that is used.
#[inline(always)]
fn at_most<const MOST: usize>(mut value: u64) -> usize {
    // SAFETY: only arithmetic.
    unsafe {
        asm!(
            "if {value} <= {most} goto +1",
            "{value} = {most}",
            value = inout(reg) value,
            most = const MOST,
            options(pure, nomem, nostack),
        );
    }
    value as usize
}

impl Bytes for Packet {
    #[inline(always)]
    fn load<T: Pod>(&self, offset: usize) -> Option<T> {
        let mut value = T::zeroed();
        let (place, size) = ((&raw mut value).cast(), size_of::<T>() as u32);
        // SAFETY: the helper checks the frame's bounds, and any bits make a `T`.
        let failure =
            unsafe { helpers::bpf_xdp_load_bytes(self.0.ctx, offset as u32, place, size) };
        (failure == 0).then_some(value)
    }
}
