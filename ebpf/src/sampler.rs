//! sFlow's packet sampling. Each frame is counted once, as it enters the program, whichever engine forwards it. A
//! chosen frame takes the steps, which report it as soon as they know its fate.

use aya_ebpf::bindings::{BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::helpers;
use aya_ebpf::programs::XdpContext;
use forward::layout::{PORT_SLOTS, State};
use forward::sampling::{Countdown, LONGEST_HEADER, Source};
use forward::{Departure, Frame, Reason, WideAddress, find_port};

use crate::maps::{Maps, rw_countdowns, rw_samples};
use crate::packet::Packet;

/// Counts a frame that has just arrived. `Some` if no observer needs it to take the steps.
#[inline(always)]
pub fn count(maps: Maps, packet: &Packet, ifindex: u32) -> Option<()> {
    let observers = maps.state.get(State::OBSERVERS);
    if observers.are_absent() {
        return Some(());
    }
    core::hint::cold_path();
    let source = Source::untraced(observers, ifindex);
    // Nearly every port stands in the first of its slots. Were that found from `ifindex`, the compiler would share it
    // with the shortcut, at the price of an instruction for frames that nobody observes.
    (countdown(source.ifindex % PORT_SLOTS)?.skip(source) || count_slowly(packet.0.ctx) == 0)
        .then_some(())
}

/// The same answer for a frame that has been counted.
#[inline(always)]
pub fn is_spared(maps: Maps, packet: &Packet, _ifindex: u32) -> Option<()> {
    if !maps.state.is_observed() {
        return Some(());
    }
    core::hint::cold_path();
    (!maps.state.is_tracing() && is_sample_due(packet.0.ctx) == 0).then_some(())
}

/// Whether the frame is chosen, and not reported yet.
#[inline(always)]
pub fn is_due(maps: Maps, packet: &Packet) -> bool {
    maps.state.is_observed() && is_sample_due(packet.0.ctx) != 0
}

/// Reports the frame if it [`is_due`], and tells whether it was. It must still be as it arrived.
#[inline(always)]
pub fn report(maps: Maps, packet: &Packet, decision: Result<&Departure<'_>, Reason>) -> bool {
    if !maps.state.is_observed() {
        return false;
    }
    core::hint::cold_path();
    let (reason, egress, [high, low]) = match decision {
        Ok(departure) => (
            Reason::Forwarded,
            bytemuck::must_cast(departure.interface),
            departure.neighbor.owner().address.0,
        ),
        Err(reason) => (reason, 0, [0; 2]),
    };
    report_sample(packet.0.ctx, reason as u32, egress, high, low) != 0
}

#[inline(always)]
fn ifindex(packet: &Packet) -> u32 {
    packet.0.ingress_ifindex() as u32
}

#[inline(always)]
fn random() -> u32 {
    // SAFETY: takes no pointer.
    unsafe { helpers::bpf_get_prandom_u32() }
}

#[inline(always)]
fn countdown(port_slot: u32) -> Option<&'static mut Countdown> {
    // SAFETY: the entry is this CPU's own, XDP programs do not interrupt each other, and no function here keeps the
    // reference while it calls another.
    (rw_countdowns.get_ptr_mut(port_slot)).map(|entry| unsafe { &mut *entry })
}

/// `None` while nothing is sampled.
#[inline(always)]
fn find_countdown(packet: &Packet) -> Option<(Source, &'static mut Countdown)> {
    let maps = Maps::get()?;
    let source = Source {
        ifindex: ifindex(packet),
        rate: maps.state.sampling_rate(),
    };
    (source.rate != 0).then_some(())?;
    Some((source, countdown(find_port(&maps, source.ifindex)?.0)?))
}

// These are global, so that the verifier checks each once. They return 1 for a frame that is chosen.

/// Returns 1 for every frame while `trace` runs.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn count_slowly(context: *mut xdp_md) -> u32 {
    if let Some((source, countdown)) = find_countdown(&Packet(XdpContext::new(context))) {
        countdown.count(source, random);
        if countdown.is_due(source) {
            return 1;
        }
    }
    Maps::get().is_some_and(|it| it.state.is_tracing()).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn is_sample_due(context: *mut xdp_md) -> u32 {
    find_countdown(&Packet(XdpContext::new(context)))
        .is_some_and(|(source, countdown)| countdown.is_due(source))
        .into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn report_sample(context: *mut xdp_md, reason: u32, egress: u64, high: u64, low: u64) -> u32 {
    let packet = Packet(XdpContext::new(context));
    let Some((source, countdown)) = find_countdown(&packet) else {
        return 0;
    };
    if !countdown.is_due(source) {
        return 0;
    }
    let Some(mut entry) = rw_samples.get(0).and_then(|ring| ring.reserve(0)) else {
        countdown.restart(false, random());
        return 1;
    };
    let (sample, length) = (entry.as_mut_ptr(), packet.whole_length());
    // Written so that the verifier sees a size from 1 to `LONGEST_HEADER`.
    let kept = (core::hint::black_box(length.min(LONGEST_HEADER) - 1) % LONGEST_HEADER) + 1;
    // SAFETY: the reservation has the size of a sample, and `kept` bytes fit its `header`.
    unsafe {
        (*sample).source = source;
        (*sample).egress = bytemuck::must_cast(egress);
        (*sample).next_hop = WideAddress([high, low]);
        (*sample).pool = countdown.pool;
        (*sample).lost = countdown.lost as u32;
        (*sample).length = length as u32;
        (*sample).reason = reason;
        let header = (&raw mut (*sample).header).cast();
        helpers::bpf_xdp_load_bytes(context, 0, header, kept as u32);
    }
    // The reader comes by itself. To wake it would cost this CPU an interrupt.
    entry.submit(BPF_RB_NO_WAKEUP.into());
    countdown.restart(true, random());
    1
}
