//! Safe access to the frame that the program was called for.

use core::arch::asm;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers;
use aya_ebpf::programs::XdpContext;
use bytemuck::Pod;
use forward::layout::ONE_BUFFER;
use forward::shortcut::{Head, Plain};
use forward::{BondDigest, Checksum, Choice, Frame, Ip, Ipv4, Ipv6, Question, offload};

use crate::next_hop::look_up;

pub struct Packet(pub XdpContext);

impl Packet {
    /// In assembly, because the compiler takes these pointers for 32-bit numbers and reshapes them past what the
    /// verifier can follow.
    #[inline(always)]
    fn bounds(&self) -> (*mut u8, *mut u8) {
        let (start, end): (*mut u8, *mut u8);
        // SAFETY: the kernel passes a valid context, which begins with `data` and `data_end`.
        unsafe {
            asm!(
                "{start} = *(u32 *)({context} + 0)",
                "{end} = *(u32 *)({context} + 4)",
                context = in(reg) self.0.ctx,
                start = out(reg) start,
                end = out(reg) end,
                options(pure, nostack, readonly),
            );
        }
        // SAFETY: a frame has an address. Unaware of that, the compiler would test each slice of it for null.
        unsafe { core::hint::assert_unchecked(!start.is_null()) };
        (start, end)
    }

    #[inline(always)]
    fn place<T>(&self, mut offset: usize) -> Option<*mut T> {
        // Every header lies within 1,024 bytes. The compiler knows that and would drop the mask, but older verifiers
        // need to see it.
        if !core::intrinsics::is_val_statically_known(offset) {
            // SAFETY: only arithmetic.
            unsafe { asm!("{0} &= 1023", inout(reg) offset, options(pure, nomem, nostack)) };
        }
        let (start, end) = self.bounds();
        let place = start.wrapping_add(offset);
        (place.wrapping_add(size_of::<T>()) <= end).then_some(place.cast())
    }

    /// Writes the choice behind the frame, where anything but a worker takes it for padding. False if the frame would
    /// not fit one buffer then.
    #[inline(always)]
    pub fn append(&mut self, choice: Choice) -> bool {
        const SIZE: usize = size_of::<Choice>();
        let (context, length) = (self.0.ctx, self.whole_length());
        let source = (&raw const choice).cast_mut().cast();
        // SAFETY: no pointer into the frame outlives the call that made it, and the helper only reads `source`.
        length == self.length()
            && length + SIZE <= ONE_BUFFER
            && unsafe {
                helpers::bpf_xdp_adjust_tail(context, SIZE as i32) == 0
                    && helpers::bpf_xdp_store_bytes(context, length as u32, source, SIZE as u32)
                        == 0
            }
    }
}

impl Plain for Packet {
    #[inline(always)]
    fn head<V: Ip>(&mut self) -> Option<Head<'_, V>> {
        let (start, end) = self.bounds();
        if start.wrapping_add(Head::<V>::LENGTH) > end {
            return None;
        }
        // SAFETY: those bytes are the frame's, and nothing else reaches them while `self` is borrowed.
        Head::of(unsafe { core::slice::from_raw_parts_mut(start, Head::<V>::LENGTH) })
    }
}

impl Frame for Packet {
    #[inline(always)]
    fn length(&self) -> usize {
        let (start, end) = self.bounds();
        let length;
        // SAFETY: only arithmetic. The verifier allows it on two whole pointers and no other way.
        unsafe {
            asm!("{0} -= {1}", inout(reg) end as usize => length, in(reg) start as usize, options(pure, nomem, nostack))
        };
        length
    }

    #[inline(always)]
    fn whole_length(&self) -> usize {
        // SAFETY: the kernel passes a valid context.
        unsafe { helpers::bpf_xdp_get_buff_len(self.0.ctx) as usize }
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        // SAFETY: `place` has checked the bounds, and any bits make a `T`.
        self.place::<T>(offset)
            .map(|place| unsafe { place.read_unaligned() })
    }

    #[inline(always)]
    fn write<T: Pod>(&mut self, offset: usize, value: T) {
        if let Some(place) = self.place::<T>(offset) {
            // SAFETY: `place` has checked the bounds.
            unsafe { place.write_unaligned(value) };
        }
    }

    #[inline(always)]
    fn move_start(&mut self, bytes: i32) -> bool {
        // SAFETY: no pointer into the frame outlives the call that made it.
        unsafe { helpers::bpf_xdp_adjust_head(self.0.ctx, bytes) == 0 }
    }

    #[inline(always)]
    fn truncate(&mut self, length: usize) {
        let growth = length as i32 - self.whole_length() as i32;
        if growth < 0 {
            // SAFETY: as for `move_start`.
            unsafe { helpers::bpf_xdp_adjust_tail(self.0.ctx, growth) };
        }
    }

    #[inline(always)]
    fn choice_of_linux(&self, question: Question) -> Choice {
        let Question {
            is_ipv4,
            offset,
            ingress_ifindex,
            hashing,
            has_rules,
        } = question;
        Choice(ask_linux(
            self.0.ctx,
            (u32::from(is_ipv4) * IS_IPV4) | (u32::from(has_rules) * HAS_RULES),
            offset,
            ingress_ifindex,
            hashing.into(),
        ))
    }

    #[inline(always)]
    fn bond_digest(&self, is_ipv4: bool, offset: usize) -> u64 {
        digest_for_bond(self.0.ctx, is_ipv4.into(), offset)
    }

    #[inline(always)]
    fn search_for_checksums(&self, from: usize, end: usize) -> Checksum {
        Checksum(search_step(self.0.ctx, from, end))
    }
}

/// The verifier checks a global function once. Any other it checks at each turn of a loop, which takes it too long.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn search_step(context: *mut xdp_md, from: usize, end: usize) -> u32 {
    offload::search_step(&Packet(XdpContext::new(context)), from, end).0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn digest_for_bond(context: *mut xdp_md, is_ipv4: u32, offset: usize) -> u64 {
    BondDigest::of(&Packet(XdpContext::new(context)), is_ipv4 != 0, offset).0
}

/// The flags of [`ask_linux`].
const IS_IPV4: u32 = 1;
const HAS_RULES: u32 = 2;

/// From the parts of a [`Question`] to a [`Choice`]. It is global, so that the verifier checks it once, and such a
/// function takes only the context and numbers.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn ask_linux(
    context: *mut xdp_md,
    flags: u32,
    offset: usize,
    ingress_ifindex: u32,
    hashing: u32,
) -> u64 {
    let packet = Packet(XdpContext::new(context));
    let question = Question {
        is_ipv4: flags & IS_IPV4 != 0,
        has_rules: flags & HAS_RULES != 0,
        offset,
        ingress_ifindex,
        hashing: hashing as u8,
    };
    let flow = if question.is_ipv4 {
        question.flow::<Ipv4>(&packet)
    } else {
        question.flow::<Ipv6>(&packet)
    };
    let next_hop = flow.and_then(|flow| look_up(&packet.0, question, &flow));
    next_hop.map_or(Choice::UNKNOWN, Choice::of).0
}
