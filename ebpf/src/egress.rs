//! How the shortcuts send a frame out of a port.

use aya_ebpf::bindings::xdp_md;
use forward::layout::Redirects;
use forward::shortcut::Head;
use forward::{Frame, Ipv4, find_port};

use crate::ingress::is_within_limits;
use crate::kernel;
use crate::maps::{Maps, rw_egress};
use crate::packet::Packet;

/// `None` if the port does not take this frame.
#[inline(always)]
pub fn redirect(context: *mut xdp_md, egress: u32) -> Option<()> {
    if rw_egress.redirect(egress, 0).is_ok() {
        return Some(());
    }
    core::hint::cold_path();
    (redirect_within_limits(context, egress) != 0).then_some(())
}

/// For a port that is not in `rw_egress`. Not zero if it takes this frame.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn redirect_within_limits(context: *mut xdp_md, egress: u32) -> u32 {
    let packet = Packet(aya_ebpf::programs::XdpContext::new(context));
    let takes_it = || {
        let maps = Maps::get()?;
        let (slot, settings) = find_port(&maps, egress)?;
        let packet_length = packet.length().wrapping_sub(Head::<Ipv4>::IP_OFFSET) as u32;
        Some(
            settings.takes_redirects == Redirects::Limited as u8
                && is_within_limits(maps, &packet, slot, packet_length),
        )
    };
    let takes_it = takes_it() == Some(true);
    if takes_it {
        kernel::redirect(egress);
    }
    takes_it.into()
}
