//! The way of a frame that the firewall's rules may concern.
//!
//! The program decides even where there is a worker, which then decides again. So what Linux must see gets there at
//! no more cost than without ripwire, and what is dropped takes up no queue.
//!
//! The steps are global functions, which the verifier checks once each. They are called in turn, since their stacks
//! together would be more than the kernel allows.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::classifier::Key;
use forward::layout::{PortSettings, State};
use forward::{
    Addressing, Choice, Class, Engine, Firewall, Ip, Ipv4, Ipv6, Question, Reason, Refusal,
    WideAddress, admit, inspect,
};

use crate::ingress::Ingress;
use crate::kernel;
use crate::maps::{Inquiry, Maps};
use crate::next_hop::look_up;
use crate::packet::Packet;

/// No XDP action: a step returns this plus a [`Reason`].
const REFUSED: u32 = 0x100;

#[inline(always)]
pub fn receive(context: *mut xdp_md, filter: impl Fn(*mut xdp_md, u64) -> u32) -> u32 {
    let mut outcome = filter(context, Choice::UNKNOWN.0);
    if outcome == REFUSED + Reason::Multipath as u32 {
        outcome = filter(context, inquire(context));
    }
    if outcome < REFUSED {
        outcome
    } else {
        refuse_filtered(context, outcome)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn filter_ipv4(context: *mut xdp_md, choice: u64) -> u32 {
    forward::<Ipv4>(&mut Packet(XdpContext::new(context)), Choice(choice))
        .map_or_else(|reason| REFUSED + reason as u32, |()| XDP_REDIRECT)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn filter_ipv6(context: *mut xdp_md, choice: u64) -> u32 {
    forward::<Ipv6>(&mut Packet(XdpContext::new(context)), Choice(choice))
        .map_or_else(|reason| REFUSED + reason as u32, |()| XDP_REDIRECT)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn refuse_filtered(context: *mut xdp_md, outcome: u32) -> u32 {
    let packet = Packet(XdpContext::new(context));
    Ingress::of(&packet).map_or(XDP_PASS, |port| {
        port.refuse(&packet, Reason::from_stored(outcome as u8))
    })
}

/// Returns a [`Choice`].
#[unsafe(no_mangle)]
#[inline(never)]
pub fn inquire(context: *mut xdp_md) -> u64 {
    let packet = Packet(XdpContext::new(context));
    let answer = || {
        let inquiry = Maps::get()?.inquiry()?.get();
        let destination = WideAddress(inquiry.destination);
        let question = Question {
            is_ipv4: destination == Ipv4::widen(Ipv4::narrow(destination)),
            offset: inquiry.offset.into(),
            ingress_ifindex: inquiry.ingress_ifindex,
            hashing: inquiry.hashing,
        };
        let mut flow = if question.is_ipv4 {
            question.flow::<Ipv4>(&packet)
        } else {
            question.flow::<Ipv6>(&packet)
        }?;
        flow.destination = destination;
        if inquiry.port != 0 {
            flow.ports[1] = inquiry.port;
        }
        look_up(&packet.0, question, &flow)
    };
    answer().map_or(Choice::UNKNOWN, Choice::of).0
}

/// Returns a [`Class`]. Inlined, its loop would be checked again for each way that leads to it.
///
/// # Safety
/// `key` must be valid.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe fn classify_key(key: *const Key, snapshot_slot: u32) -> u32 {
    let class = || {
        // SAFETY: the caller's. The verifier takes any pointer for one that may be null.
        let key = unsafe { core::hint::black_box(key).as_ref() }?;
        let maps = Maps::get()?;
        let pages = if snapshot_slot == Ipv4::SNAPSHOT_SLOT {
            maps.snapshot::<Ipv4>()
        } else {
            maps.snapshot::<Ipv6>()
        }?;
        Some(
            pages
                .view()
                .classify(key, maps.state.get(State::FIREWALL_GENERATION)),
        )
    };
    class().unwrap_or(Class::Unknown) as u32
}

#[inline(always)]
fn forward<V: Ip>(packet: &mut Packet, choice: Choice) -> Result<(), Reason> {
    let port = Ingress::of(packet).ok_or(Reason::UnknownInterface)?;
    let maps = port.maps;
    // The frame has been inspected once, and the search for unfinished checksums need not be repeated.
    let settings = PortSettings {
        offloaded_checksums: 0,
        ..port.settings
    };
    let transit = inspect::<V>(packet, admit(packet, settings, &maps)?)?;
    let pages = maps.snapshot::<V>().ok_or(Reason::NoSnapshot)?;
    if !maps.are_trusted() {
        return Err(Reason::StaleSnapshot);
    }
    let flows = maps.flows();
    let firewall = Firewall {
        snapshot: pages.view(),
        tables: &maps,
        flows: flows.as_ref(),
        generation: maps.state.get(State::FIREWALL_GENERATION),
    };
    let program = Program {
        maps,
        choice,
        question: Question::about(&transit),
    };
    let has_workers = port.settings.worker_queues != 0;
    let passage = match firewall.decide(packet, &transit, &program) {
        Ok(passage) => passage,
        Err(Refusal { reason, is_closing }) => {
            let is_queued =
                is_closing && has_workers && port.give_to_worker(packet, transit.end())?;
            return if is_queued { Ok(()) } else { Err(reason) };
        }
    };
    if has_workers
        && (choice == Choice::UNKNOWN || packet.append(choice))
        && port.give_to_worker(packet, transit.end())?
    {
        return Ok(());
    }
    port.send(packet, &transit, &passage.departure, |packet| {
        passage.rewrite(packet, &transit)
    })
}

struct Program {
    maps: Maps,
    question: Question,
    /// Unknown at the first try.
    choice: Choice,
}

impl Engine for Program {
    #[inline(always)]
    fn classify<V: Ip>(&self, key: &Key) -> Class {
        // SAFETY: it comes from a reference.
        match unsafe { classify_key(key, V::SNAPSHOT_SLOT) } {
            class if class == Class::Accept as u32 => Class::Accept,
            class if class == Class::Drop as u32 => Class::Drop,
            _ => Class::Unknown,
        }
    }

    #[inline(always)]
    fn is_before(&self, deadline_ns: u64) -> bool {
        kernel::coarse_now_ns() <= deadline_ns
    }

    #[inline(always)]
    fn choice_of_linux(&self, destination: WideAddress, port: Option<u16>) -> Choice {
        if let Some(inquiry) = self.maps.inquiry() {
            inquiry.set(Inquiry {
                destination: destination.0,
                ingress_ifindex: self.question.ingress_ifindex,
                port: port.unwrap_or(0),
                offset: self.question.offset as u8,
                hashing: self.question.hashing,
            });
        }
        self.choice
    }
}
