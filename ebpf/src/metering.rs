//! The program's tallies. Only metered interfaces pay for the calls.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::{InterfaceKey, MeterKey, XdpMode};
use forward::{Metering, Receipt, find_port};

use crate::maps::Maps;

pub struct Tallies(pub *mut xdp_md);

impl Metering for Tallies {
    #[inline(always)]
    fn received(&self, receipt: Receipt, length: u32) {
        tally_received(self.0, bytemuck::must_cast(receipt), length);
    }

    #[inline(always)]
    fn sent(&self, ifindex: u32, wire: InterfaceKey, length: u32) {
        tally_sent(self.0, ifindex, bytemuck::must_cast(wire), length);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn tally_received(context: *mut xdp_md, receipt: u64, length: u32) -> u32 {
    let receipt: Receipt = bytemuck::must_cast(receipt);
    let key = MeterKey {
        ifindex: receipt.ifindex,
        wire: InterfaceKey {
            port_ifindex: XdpContext::new(context).ingress_ifindex() as u32,
            vlan: receipt.vlan.into(),
        },
    };
    let counted = Maps::tally(key, |tally| {
        tally.received.add_packet(length);
        tally.padding = tally.padding.wrapping_add(receipt.padding.into());
    });
    counted.is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn tally_sent(context: *mut xdp_md, ifindex: u32, wire: u64, length: u32) -> u32 {
    let count = || {
        let ingress = XdpContext::new(context).ingress_ifindex() as u32;
        let is_generic = find_port(&Maps::get()?, ingress)?.1.mode == XdpMode::Generic as u8;
        let wire = bytemuck::must_cast(wire);
        Maps::tally(MeterKey { ifindex, wire }, |tally| match is_generic {
            true => tally.sent_as_skb.add_packet(length),
            false => tally.redirected.add_packet(length),
        })
    };
    count().is_some().into()
}
