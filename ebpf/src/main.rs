//! The XDP program: a thin shell round `forward`. Build it with `cargo xtask ebpf`.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch, core_intrinsics)]
#![allow(
    internal_features,
    reason = "only to ask whether an offset is a constant"
)]

#[allow(unsafe_code)]
mod classified;
#[allow(unsafe_code)]
mod egress;
mod filter;
#[allow(unsafe_code)]
mod firewall;
mod ingress;
#[allow(unsafe_code)]
mod kernel;
#[allow(unsafe_code)]
mod maps;
#[allow(unsafe_code)]
mod metering;
#[allow(unsafe_code)]
mod next_hop;
#[allow(unsafe_code)]
mod packet;
mod refusals;
mod router;
#[allow(unsafe_code)]
mod sampler;
mod scratch;
#[allow(unsafe_code)]
mod shortcut;
#[allow(unsafe_code)]
mod snapshot;
#[allow(unsafe_code)]
mod trace;
#[allow(unsafe_code)]
mod tracked;
mod veth;

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::macros::{classifier, raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, TcContext, XdpContext};

/// The program that is attached.
#[xdp(frags)]
#[inline(always)]
pub fn ripwire_forward(context: XdpContext) -> u32 {
    let mut packet = packet::Packet(context);
    if shortcut::take(&mut packet).is_some() {
        return XDP_REDIRECT;
    }
    maps::jump_to_steps(&packet.0);
    XDP_PASS
}

/// Gets the frames that the shortcut has left. As a program of its own, it has the whole stack to itself.
#[xdp(frags)]
#[inline(always)]
pub fn ripwire_steps(context: XdpContext) -> u32 {
    router::receive(packet::Packet(context))
}

/// Is attached where the kernel allows no jump from one program to another.
#[xdp(frags)]
#[inline(always)]
pub fn ripwire_alone(context: XdpContext) -> u32 {
    let packet = packet::Packet(context);
    if let Some(maps) = maps::Maps::get() {
        sampler::count(maps, &packet);
    }
    router::receive(packet)
}

/// Takes the place of `ripwire_steps` under `accelerate_firewall`. Other routers need not wait for its verification.
#[xdp(frags)]
#[inline(always)]
pub fn ripwire_filter(context: XdpContext) -> u32 {
    filter::receive(packet::Packet(context))
}

/// Runs on the workers' TAP device. A frame comes with its port's index behind it, and enters Linux from that port.
#[classifier]
pub fn ripwire_return(context: TcContext) -> i32 {
    kernel::return_to_port(&context).unwrap_or(TC_ACT_SHOT)
}

/// Never attached. Returns 1 with an answer.
#[classifier]
pub fn ripwire_peer(mut context: TcContext) -> i32 {
    veth::report_peer(&mut context).is_some().into()
}

#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn ripwire_refused(context: RawTracePointContext) -> i32 {
    refusals::by_driver(&context);
    0
}

#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn ripwire_unsent(context: RawTracePointContext) -> i32 {
    refusals::by_kernel(&context);
    0
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
