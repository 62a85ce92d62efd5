//! The XDP program: a thin shell round `forward`. Build it with `cargo xtask ebpf`.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

#[allow(unsafe_code)]
mod kernel;
#[allow(unsafe_code)]
mod maps;
mod router;

use aya_ebpf::bindings::{TC_ACT_SHOT, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

#[xdp(frags)]
pub fn ripwire_forward(context: XdpContext) -> u32 {
    router::receive(kernel::Packet(context)).unwrap_or(xdp_action::XDP_PASS)
}

/// Runs on the workers' TAP device. A frame comes with its port's index behind it, and enters Linux from that port.
#[classifier]
pub fn ripwire_return(context: TcContext) -> i32 {
    kernel::return_to_port(&context).unwrap_or(TC_ACT_SHOT)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
