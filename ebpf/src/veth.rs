//! What a veth tells through no interface of its own, read from the kernel's memory.

use core::cell::Cell;

use aya_ebpf::programs::TcContext;

use crate::kernel::{self, read_kernel};
use crate::maps::Maps;
use crate::packet::Packet;

/// Whether the frame has a VLAN tag beside it, or cannot be told from one that has.
///
/// Reading the kernel's memory costs a third as much as forwarding. So a peer that keeps its tags inside its frames is
/// believed until the next timer tick.
#[inline(always)]
pub fn has_hidden_tag(maps: Maps, port_slot: u32, packet: &Packet) -> bool {
    let (Some(trusted_at), tick) = (maps.peer_trusted_at(port_slot), kernel::tick()) else {
        return true;
    };
    trusted_at.get() != tick && look_for_tag(packet, trusted_at, tick)
}

/// Whether the peer has been found to keep its tags inside its frames, in this tick.
#[inline(always)]
pub fn keeps_tags(maps: Maps, port_slot: u32) -> bool {
    (maps.peer_trusted_at(port_slot)).is_some_and(|trusted_at| trusted_at.get() == kernel::tick())
}

#[inline(never)]
fn look_for_tag(packet: &Packet, trusted_at: &Cell<u64>, tick: u64) -> bool {
    let (fields, context) = (kernel::veth_fields(), packet.0.ctx as u64);
    let field = |structure: u64, offset: u32| read_kernel::<u64>(structure + u64::from(offset));
    let peers_features = || {
        let veth = field(field(context, fields.queue)?, fields.device)?;
        field(field(veth, fields.private)?, fields.features)
    };
    // Without the fields the verifier drops the reads, which a kernel in lockdown would refuse.
    if fields.buffer == 0 {
        trusted_at.set(tick);
        return false;
    }
    // A peer that hides tags is not asked again within the tick either.
    if trusted_at.get() != !tick {
        let keeps_tags = peers_features().is_some_and(|it| it & fields.tag_features == 0);
        trusted_at.set(if keeps_tags { tick } else { !tick });
        if keeps_tags {
            return false;
        }
    }
    match field(context, fields.buffer) {
        // The peer's own XDP program has sent it.
        Some(0) => false,
        Some(buffer) => read_kernel::<u32>(buffer + u64::from(fields.tag)) != Some(0),
        None => true,
    }
}

/// For a trial run on a veth. The control block comes with the offsets of `sk_buff.dev`, `net_device.priv` and
/// `net_device.features`, and goes back with the peer's features in its first two words.
#[inline(always)]
pub fn report_peer(context: &mut TcContext) -> Option<()> {
    let buffer = context.skb.skb as u64;
    let words = context.cb_mut();
    let [device_at, private_at, features_at] = [words[0], words[1], words[2]].map(u64::from);
    let device: u64 = read_kernel(buffer + device_at)?;
    // The peer is the first field of `veth_priv`.
    let peer: u64 = read_kernel(device + private_at)?;
    let features: u64 = read_kernel(peer + features_at)?;
    (words[0], words[1]) = (features as u32, (features >> 32) as u32);
    Some(())
}
