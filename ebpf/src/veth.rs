//! What a veth tells through no interface of its own, read from the kernel's memory.

use aya_ebpf::programs::TcContext;

use crate::kernel::{self, Packet, read_kernel};

/// Whether the frame is a socket buffer with a VLAN tag beside it, or cannot be told from one.
#[inline(never)]
pub fn has_hidden_tag(packet: &Packet) -> bool {
    let [buffer_at, tag_at] = kernel::veth_offsets();
    // The verifier drops the rest then, which a kernel in lockdown would refuse.
    if buffer_at == 0 {
        return false;
    }
    match read_kernel::<u64>(packet.0.ctx as u64 + u64::from(buffer_at)) {
        // The peer's own XDP program has sent it.
        Some(0) => false,
        Some(buffer) => read_kernel::<u32>(buffer + u64::from(tag_at)) != Some(0),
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
