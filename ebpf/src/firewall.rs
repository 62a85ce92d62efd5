//! The way of a frame that the firewall's rules may concern.
//!
//! The program decides even where there is a worker, which then decides again. So what Linux must see gets there at
//! no more cost than without ripwire, and what is dropped takes up no queue.
//!
//! Each step is a global function, which the verifier checks once and not for every way that leads to it. They are
//! called in turn, since their stacks together would be more than the kernel allows.
//!
//! SAFETY, for every use of the [`Scratch`] here: [`defer`] has filled it for this frame and family, zeros are a valid
//! value of what it leaves out, and no field is written while a reference to it lives.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::classifier::Key;
use forward::flow::Standing;
use forward::layout::State;
use forward::{
    Choice, Class, Engine, Ip, Ipv4, Ipv6, Metering, Question, Reason, Transit, filter, rewrite,
};

use crate::ingress::Ingress;
use crate::maps::Maps;
use crate::metering::Tallies;
use crate::next_hop::look_up;
use crate::packet::Packet;
use crate::scratch::Scratch;
use crate::{kernel, sampler, trace};

/// What [`pass`] returns beside `XDP_REDIRECT`: the frame still needs NAT, or a [`Reason`] plus `REFUSED`.
const UNTRANSLATED: u32 = 0x80;
pub const REFUSED: u32 = 0x100;

/// The global functions of one family.
pub trait Steps: Ip {
    /// Returns the XDP action for the frame that [`defer`] has kept.
    fn receive(context: *mut xdp_md) -> u32;
    fn inquire(context: *mut xdp_md) -> Choice;
    fn classify() -> u32;
    /// Returns the XDP action for a frame that [`defer`] has kept, and that goes no further for this [`Reason`].
    fn refuse(context: *mut xdp_md, reason: u32) -> u32;
}

macro_rules! steps {
    ($family:ty: $track:ident, $pass:ident, $inquire:ident, $classify:ident, $translate:ident, $refuse:ident) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $track(context: *mut xdp_md) -> u32 {
            track::<$family>(&packet(context)).is_some().into()
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $pass(context: *mut xdp_md) -> u32 {
            let mut outcome = XDP_REDIRECT;
            pass::<$family>(&mut packet(context), || outcome = UNTRANSLATED)
                .map_or_else(|reason| REFUSED + reason as u32, |()| outcome)
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $inquire(context: *mut xdp_md) -> u64 {
            inquire::<$family>(&packet(context))
                .unwrap_or(Choice::UNKNOWN)
                .0
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $classify() -> u32 {
            classify::<$family>().unwrap_or(Class::Unknown) as u32
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $translate(context: *mut xdp_md) -> u32 {
            translate::<$family>(&mut packet(context)).is_some().into()
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub fn $refuse(context: *mut xdp_md, reason: u32) -> u32 {
            refuse::<$family>(&packet(context), Reason::from_stored(reason as u8))
                .unwrap_or(XDP_PASS)
        }

        impl Steps for $family {
            #[inline(always)]
            fn receive(context: *mut xdp_md) -> u32 {
                if $track(context) == 0 {
                    return XDP_PASS;
                }
                let mut outcome = $pass(context);
                // The snapshot may have been replaced in the middle of that step.
                if outcome == REFUSED + Reason::NoSnapshot as u32 {
                    outcome = $pass(context);
                }
                match outcome {
                    XDP_REDIRECT => {}
                    UNTRANSLATED if $translate(context) != 0 => {}
                    UNTRANSLATED => return aya_ebpf::bindings::xdp_action::XDP_DROP,
                    refused => return $refuse(context, refused.wrapping_sub(REFUSED)),
                }
                trace::rewritten(context);
                XDP_REDIRECT
            }

            #[inline(always)]
            fn inquire(context: *mut xdp_md) -> Choice {
                Choice($inquire(context))
            }

            #[inline(always)]
            fn classify() -> u32 {
                $classify()
            }

            #[inline(always)]
            fn refuse(context: *mut xdp_md, reason: u32) -> u32 {
                $refuse(context, reason)
            }
        }
    };
}

steps!(Ipv4: track_v4, filter_v4, inquire_v4, classify_v4, translate_v4, refuse_v4);
steps!(Ipv6: track_v6, filter_v6, inquire_v6, classify_v6, translate_v6, refuse_v6);

#[inline(always)]
fn packet(context: *mut xdp_md) -> Packet {
    Packet(XdpContext::new(context))
}

/// Keeps what has been found out about the frame, for [`Steps::receive`].
#[inline(always)]
pub fn defer<V: Ip>(port: &Ingress, transit: Transit<V>) -> Option<()> {
    let scratch = Scratch::<V>::get()?;
    // SAFETY: see above.
    unsafe {
        (*scratch).port_settings = port.settings;
        (*scratch).port_slot = port.slot;
        (*scratch).egress_ifindex = 0;
        (&raw mut (*scratch).transit).write(transit);
    }
    Some(())
}

#[inline(always)]
fn resume<V: Ip>() -> Option<(Ingress, *mut Scratch<V>)> {
    let scratch = Scratch::<V>::get()?;
    // SAFETY: see above.
    let (slot, settings) = unsafe { ((*scratch).port_slot, (*scratch).port_settings) };
    Some((
        Ingress {
            maps: Maps::get()?,
            slot,
            settings,
        },
        scratch,
    ))
}

#[inline(always)]
fn track<V: Ip>(packet: &Packet) -> Option<()> {
    // SAFETY: see above.
    let (maps, scratch) = (Maps::get()?, unsafe { &mut *Scratch::<V>::get()? });
    let generation = maps.state.get(State::FIREWALL_GENERATION);
    let is_before = |deadline_ns| kernel::coarse_now_ns() <= deadline_ns;
    (scratch.tracking).look_up(
        packet,
        &scratch.transit,
        maps.flows().as_ref(),
        generation,
        is_before,
    );
    Some(())
}

/// Calls `needs_nat` if it has rewritten a frame that must also be translated.
#[inline(always)]
fn pass<V: Steps>(packet: &mut Packet, needs_nat: impl FnOnce()) -> Result<(), Reason> {
    let (port, scratch) = resume::<V>().ok_or(Reason::Firewall)?;
    // SAFETY: see above.
    let (transit, tracking) = unsafe { (&(*scratch).transit, &(*scratch).tracking) };
    let pages = port.maps.snapshot::<V>().ok_or(Reason::NoSnapshot)?;
    if !port.maps.are_trusted() {
        return Err(Reason::StaleSnapshot);
    }
    let mut program = Program {
        context: packet.0.ctx,
        scratch,
        choice: Choice::UNKNOWN,
    };
    let departure = filter(
        packet,
        transit,
        tracking,
        &pages.view(),
        &port.maps,
        &mut program,
    )?;
    if port.settings.worker_queues != 0 {
        sampler::report(port.maps, packet, Ok(&departure));
        if (program.choice == Choice::UNKNOWN || packet.append(program.choice))
            && port.give_to_worker(packet, transit.end())?
        {
            return Ok(());
        }
    }
    port.send(packet, transit, &departure, |packet| {
        rewrite(packet, transit, &departure)
    })?;
    if tracking.standing == Standing::Translated {
        needs_nat();
    }
    Ok(())
}

struct Program<V: Ip> {
    context: *mut xdp_md,
    scratch: *mut Scratch<V>,
    /// What Linux has answered, if it was asked.
    choice: Choice,
}

impl<V: Steps> Engine for Program<V> {
    #[inline(always)]
    fn choice_of_linux(&mut self) -> Choice {
        self.choice = V::inquire(self.context);
        self.choice
    }

    #[inline(always)]
    fn routed(&mut self, egress_ifindex: u32) {
        // SAFETY: see above.
        unsafe { (*self.scratch).egress_ifindex = egress_ifindex };
    }

    #[inline(always)]
    fn classify(&mut self, key: Key) -> Class {
        // SAFETY: see above.
        unsafe { (*self.scratch).key = key };
        match V::classify() {
            class if class == Class::Accept as u32 => Class::Accept,
            class if class == Class::Drop as u32 => Class::Drop,
            _ => Class::Unknown,
        }
    }
}

#[inline(always)]
fn inquire<V: Ip>(packet: &Packet) -> Option<Choice> {
    // SAFETY: see above.
    let scratch = unsafe { &*Scratch::<V>::get()? };
    let (question, tracking) = (Question::about(&scratch.transit), &scratch.tracking);
    let mut flow = question.flow::<V>(packet)?;
    if tracking.standing == Standing::Translated {
        flow.destination = tracking.leaving.destination;
        flow.ports[1] = tracking.leaving.ports as u16;
    }
    look_up(&packet.0, question, &flow).map(Choice::of)
}

#[inline(always)]
fn classify<V: Ip>() -> Option<Class> {
    // SAFETY: see above.
    let (maps, scratch) = (Maps::get()?, unsafe { &*Scratch::<V>::get()? });
    let generation = maps.state.get(State::FIREWALL_GENERATION);
    Some(match maps.copy_of_snapshot::<V>() {
        Some(copy) => copy.view(&copy).classify(&scratch.key, generation),
        None => (maps.snapshot::<V>()?.view()).classify(&scratch.key, generation),
    })
}

#[inline(always)]
fn translate<V: Ip>(packet: &mut Packet) -> Option<()> {
    // SAFETY: see above.
    let scratch = unsafe { &*Scratch::<V>::get()? };
    scratch.tracking.translate::<V>(packet);
    Some(())
}

#[inline(always)]
fn refuse<V: Ip>(packet: &Packet, reason: Reason) -> Option<u32> {
    let (port, scratch) = resume::<V>()?;
    // SAFETY: see above.
    let scratch = unsafe { &*scratch };
    // NAT may yet send on what is addressed to the router.
    let sampled_as = match reason {
        Reason::Local => Reason::Firewall,
        other => other,
    };
    sampler::report(port.maps, packet, Err(sampled_as));
    // The end of a connection queues too, or it would overtake the data before it.
    if scratch.tracking.standing == Standing::Closing
        && port.give_to_worker(packet, scratch.transit.end()) == Ok(true)
    {
        return Some(XDP_REDIRECT);
    }
    // The control process can do nothing about a port that takes no frame.
    if !reason.drops()
        && reason != Reason::EgressTakesNoRedirect
        && let Some(flows) = port.maps.flows()
    {
        (scratch.tracking).note_miss(packet, &scratch.transit, &flows, scratch.egress_ifindex);
    }
    Tallies(packet.0.ctx).refused(packet, &scratch.transit, reason);
    Some(port.refuse(packet, reason))
}
