//! Counts the redirects that fail after the XDP program has returned. Many drivers count them nowhere.

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_XSKMAP;
use aya_ebpf::programs::RawTracePointContext;
use forward::layout::State;
use forward::{Reason, find_port};

use crate::kernel::read_kernel;
use crate::maps::Maps;

/// The arguments are the two devices, and how many frames of a bulk were sent and dropped.
#[inline(always)]
pub fn by_driver(event: &RawTracePointContext) -> Option<()> {
    let dropped = event.arg::<u64>(3) as u32;
    if dropped == 0 {
        return None;
    }
    let maps = Maps::get()?;
    let egress = own_ifindex(maps, event.arg(1))?;
    count(maps, event.arg(0), egress, dropped)
}

/// The kernel refuses a redirect to a device that has just gone down, for one. The first argument is the ingress,
/// the fifth the kind of map, and the seventh the egress's index, which is its key in `rw_egress` too.
#[inline(always)]
pub fn by_kernel(event: &RawTracePointContext) -> Option<()> {
    // A socket counts for itself what it cannot take.
    if event.arg::<u64>(4) as u32 == BPF_MAP_TYPE_XSKMAP {
        return None;
    }
    count(Maps::get()?, event.arg(0), event.arg::<u64>(6) as u32, 1)
}

#[inline(always)]
fn count(maps: Maps, ingress_device: u64, egress: u32, frames: u32) -> Option<()> {
    find_port(&maps, own_ifindex(maps, ingress_device)?)?;
    let (slot, _) = find_port(&maps, egress)?;
    maps.count(slot, Reason::EgressFull, frames.into());
    Some(())
}

/// The index of a `struct net_device`, if it is in the router's namespace.
#[inline(always)]
fn own_ifindex(maps: Maps, device: u64) -> Option<u32> {
    let offsets = maps.state.get(State::KERNEL_OFFSETS);
    let netns: u64 = read_kernel(device + u64::from(offsets.netns))?;
    let cookie: u64 = read_kernel(netns + u64::from(offsets.netns_cookie))?;
    if cookie != maps.state.get(State::NETNS_COOKIE) {
        return None;
    }
    read_kernel(device + u64::from(offsets.ifindex))
}
