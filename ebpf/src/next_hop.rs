//! Asks Linux which of a route's paths it takes for a flow.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS, BPF_FIB_LOOKUP_DIRECT,
};
use aya_ebpf::helpers::bpf_fib_lookup;
use aya_ebpf::programs::XdpContext;
use forward::layout::Owner;
use forward::{Addressing, Flow, Ipv4, Question, WideAddress};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// `struct bpf_fib_lookup` without its unions. The kernel writes its answer over the question.
#[repr(C)]
struct Lookup {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    length: u16,
    ifindex: u32,
    label: u32,
    source: [u64; 2],
    destination: [u64; 2],
    link_layer: [u64; 2],
}

const _: () = assert!(size_of::<Lookup>() == size_of::<aya_ebpf::bindings::bpf_fib_lookup>());

#[inline(always)]
pub fn look_up(context: &XdpContext, question: Question, flow: &Flow) -> Option<Owner> {
    // An IPv4 address stands in the first four bytes.
    let wire = |WideAddress([high, low])| {
        if question.is_ipv4 {
            [(low << 32).to_be(), 0]
        } else {
            [high.to_be(), low.to_be()]
        }
    };
    let mut lookup = Lookup {
        family: if question.is_ipv4 { AF_INET } else { AF_INET6 },
        protocol: flow.protocol,
        ports: [flow.ports[0].to_be(), flow.ports[1].to_be()],
        length: flow.length,
        ifindex: question.ingress_ifindex,
        label: flow.label.to_be(),
        source: wire(flow.source),
        destination: wire(flow.destination),
        // Plain zeros would be written byte by byte, in a call.
        link_layer: [core::hint::black_box(0); 2],
    };
    let flags = if question.has_rules {
        0
    } else {
        BPF_FIB_LOOKUP_DIRECT
    };
    // SAFETY: the kernel passes a valid context, and `Lookup` has the layout that the helper takes.
    let outcome = unsafe {
        bpf_fib_lookup(
            context.ctx.cast(),
            (&raw mut lookup).cast(),
            size_of::<Lookup>() as i32,
            flags,
        )
    };
    if outcome != BPF_FIB_LKUP_RET_SUCCESS.into() && outcome != BPF_FIB_LKUP_RET_NO_NEIGH.into() {
        return None;
    }
    let address = WideAddress::from_wire(lookup.destination);
    Some(Owner {
        ifindex: lookup.ifindex,
        address: if lookup.family == AF_INET {
            Ipv4::widen((address.0[0] >> 32) as u32)
        } else {
            address
        },
    })
}
