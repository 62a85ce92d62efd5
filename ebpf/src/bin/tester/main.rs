//! The tester of the demo and the benchmarks: it checks each frame that a router returns, and sends
//! it round again as the next of a script. `lab/core/src/circuit/` loads it.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod headers;
#[allow(unsafe_code)]
mod kernel;
mod layout;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use headers::Headers;
use kernel::Frame;
use layout::{FRAMES_PER_MARK, Mark, State};

macro_rules! in_either_family {
    ($step:ident, $context:ident) => {
        match (kernel::frame(&mut $context), kernel::state()) {
            (Some(Frame::Ipv4(frame)), Some(state)) => $step(frame, state),
            (Some(Frame::Ipv6(frame)), Some(state)) => $step(frame, state),
            _ => XDP_PASS,
        }
    };
}

/// Makes many frames of one from a socket, and puts them on their way at once. Sent one by one, each
/// would have to wait for the core while the others go round.
#[xdp]
#[inline(always)]
pub fn tester_spark(mut context: XdpContext) -> u32 {
    kernel::frame(&mut context).map_or(XDP_PASS, |_| kernel::copy_to_all())
}

/// Runs on each of those copies.
#[xdp(map = "devmap")]
#[inline(always)]
pub fn tester_launch(mut context: XdpContext) -> u32 {
    in_either_family!(launch, context)
}

/// On the port that frames return by.
#[xdp]
#[inline(always)]
pub fn tester_return(mut context: XdpContext) -> u32 {
    in_either_family!(take_back, context)
}

/// On the port that frames leave by, where answers arrive.
#[xdp]
#[inline(always)]
pub fn tester_answered(mut context: XdpContext) -> u32 {
    in_either_family!(take_answer, context)
}

#[inline(always)]
fn take_back(frame: &mut impl Headers, state: &mut State) -> u32 {
    if !frame.is_right(&state.settings) {
        state.wrong += 1;
        return XDP_DROP;
    }
    if state.settings.answers != 0 {
        frame.reverse();
        return XDP_TX;
    }
    count_and_send(frame, state)
}

#[inline(always)]
fn take_answer(frame: &mut impl Headers, state: &mut State) -> u32 {
    frame.reverse();
    count_and_send(frame, state)
}

#[inline(always)]
fn launch(frame: &mut impl Headers, state: &mut State) -> u32 {
    if state.surplus != 0 {
        state.surplus -= 1;
        return XDP_DROP;
    }
    make_next(frame, state).map_or(XDP_DROP, |()| XDP_PASS)
}

#[inline(always)]
fn count_and_send(frame: &mut impl Headers, state: &mut State) -> u32 {
    state.returned += 1;
    make_next(frame, state).map_or(XDP_DROP, |()| kernel::redirect(state.settings.ifindex))
}

/// `None` when the load is over.
#[inline(always)]
fn make_next(frame: &mut impl Headers, state: &mut State) -> Option<()> {
    if state.sent >= state.budget {
        return None;
    }
    let entry = kernel::entry(state.cursor)?;
    frame.renew(&state.settings, entry);
    state.cursor += 1;
    if state.cursor == state.settings.entries.into() {
        state.cursor = 0;
    }
    if state.sent.is_multiple_of(FRAMES_PER_MARK) {
        mark(state);
    }
    state.sent += 1;
    Some(())
}

#[inline(always)]
fn mark(state: &mut State) {
    let (ns, sent) = (kernel::now_ns(), state.sent);
    if sent == 0 {
        state.began_ns = ns;
    }
    state.last = Mark { ns, sent };
    let elapsed = ns - state.began_ns;
    if elapsed <= state.settings.warm_up_ns {
        state.warm = state.last;
    } else if elapsed >= state.settings.longest_ns {
        state.budget = 0;
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}
