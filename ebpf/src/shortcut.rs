//! The program's first try: `forward::shortcut`, for a port that has no worker.

use aya_ebpf::bindings::xdp_md;
use bytemuck::Pod;
use fib::Memory;
use forward::layout::{Hop, PORT_SLOTS, Port, XdpMode};
use forward::shortcut::{Inlet, Plain};
use forward::{ETHERTYPE_OFFSET, Frame, Ip, Ipv4, Ipv6, Tables, offload};

use crate::egress::redirect;
use crate::maps::Maps;
use crate::metering::Tallies;
use crate::packet::Packet;
use crate::snapshot::Piece;
use crate::{sampler, veth};

/// `Some` once the frame is rewritten and redirected.
///
/// BPF keeps only four registers across a look-up, so the steps are in the order that leaves least to keep.
#[inline(always)]
pub fn take(packet: &mut Packet) -> Option<()> {
    let port = Cleared::of(packet, sampler::count)?;
    match u16::from_be(packet.read(ETHERTYPE_OFFSET)?) {
        Ipv4::ETHERTYPE => take_family::<Ipv4>(packet, port),
        Ipv6::ETHERTYPE => take_family::<Ipv6>(packet, port),
        _ => None,
    }?;
    port.maps.count_forwarded(port.ifindex % PORT_SLOTS);
    Some(())
}

#[inline(always)]
fn take_family<V: Ip>(packet: &mut Packet, port: Cleared) -> Option<()> {
    let inlet = match Inlet::of::<V>(&port.maps, port.ifindex) {
        Some(inlet) => inlet,
        None => {
            core::hint::cold_path();
            // A port whose own interface has rules is in a hurry to get to them.
            Inlet::is_absent(&port.maps, port.ifindex).then_some(())?;
            Inlet::stacked::<V>(&port.maps, port.ifindex, packet)?
        }
    };
    enter::<V>(packet, port.maps, inlet, port.offloaded_checksums, &mut ())
}

/// Has a say in a frame's way through the shortcut.
pub trait Judge {
    /// Is told the hop of every frame.
    #[inline(always)]
    fn routed(&mut self, _: &Hop) {}

    /// Has the last word on a frame that routing would forward.
    #[inline(always)]
    fn permit(&mut self, _: &Hop) -> Option<()> {
        Some(())
    }
}

impl Judge for () {}

/// A port whose frames may take a shortcut. It stands in the first of its slots.
#[derive(Clone, Copy)]
pub struct Cleared {
    pub maps: Maps,
    pub ifindex: u32,
    pub offloaded_checksums: bool,
}

impl Cleared {
    /// `is_spared` is asked about every frame, and keeps those back that an observer wants.
    #[inline(always)]
    pub fn of(
        packet: &Packet,
        is_spared: impl FnOnce(Maps, &Packet) -> Option<()>,
    ) -> Option<Self> {
        let maps = Maps::get()?;
        is_spared(maps, packet)?;
        let ifindex = packet.0.ingress_ifindex() as u32;
        let port = maps.port(ifindex % PORT_SLOTS)?;
        let settings = port.get(Port::SETTINGS);
        if settings.ifindex != ifindex || settings.worker_queues != 0 {
            return None;
        }
        if port.get(Port::CLEARED) != maps.moment() {
            core::hint::cold_path();
            (clear(packet.0.ctx) != 0).then_some(())?;
        }
        Some(Self {
            maps,
            ifindex,
            offloaded_checksums: settings.offloaded_checksums != 0,
        })
    }
}

#[inline(always)]
pub fn enter<V: Ip>(
    packet: &mut Packet,
    maps: Maps,
    inlet: Inlet<'_>,
    offloaded_checksums: bool,
    judge: &mut impl Judge,
) -> Option<()> {
    if let Some(copy) = maps.copy_of_snapshot::<V>() {
        return forward::<V, _>(
            packet,
            maps,
            inlet,
            offloaded_checksums,
            copy,
            &Shallow(copy),
            judge,
        );
    }
    let pages = maps.snapshot::<V>()?;
    forward::<V, _>(
        packet,
        maps,
        inlet,
        offloaded_checksums,
        pages.first,
        &Shallow(pages),
        judge,
    )
}

#[inline(always)]
fn forward<V: Ip, const SIZE: usize>(
    packet: &mut Packet,
    maps: Maps,
    inlet: Inlet<'_>,
    offloaded_checksums: bool,
    first: Piece<SIZE>,
    memory: &impl Memory,
    judge: &mut impl Judge,
) -> Option<()> {
    let (snapshot, length) = (first.view(memory), packet.length());
    let trie = inlet.trie::<V, _>(&snapshot)?;
    let head = packet.head::<V>()?;
    // First, so that the checks run while the look-up waits for memory.
    let hop = first.hop(snapshot.lookup_in::<V>(trie, head.destination()?));
    judge.routed(hop);
    if !inlet.admits(&head, length, &snapshot)
        || offloaded_checksums && !offload::is_plainly_finished::<V>(packet, length)?
    {
        return None;
    }
    // A redirect takes effect only if the program returns it.
    let context = packet.0.ctx;
    inlet.send::<V, _>(
        packet,
        length,
        hop,
        &maps,
        &Tallies(context),
        #[inline(always)]
        |egress| {
            judge.permit(hop)?;
            redirect(context, egress)
        },
    )
}

/// A snapshot in which deep routes seem to be missing, so that their packets take the steps.
struct Shallow<M>(M);

impl<M: Memory> Memory for Shallow<M> {
    const MAX_STEPS: u32 = 4;

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.0.read(offset)
    }
}

/// What the shortcut asks once in a timer tick: whether the tables are trusted, and the port hides no tags. Not zero
/// if this frame may take it.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn clear(context: *mut xdp_md) -> u32 {
    let packet = Packet(aya_ebpf::programs::XdpContext::new(context));
    let ask = || {
        let (maps, slot) = (Maps::get()?, packet.0.ingress_ifindex() as u32 % PORT_SLOTS);
        let (port, moment) = (maps.port(slot)?, maps.moment());
        let is_veth = port.get(Port::SETTINGS).mode == XdpMode::NativeVeth as u8;
        if !maps.are_trusted() || is_veth && veth::has_hidden_tag(maps, slot, &packet) {
            return None;
        }
        if !is_veth || veth::keeps_tags(maps, slot) {
            port.set(Port::CLEARED, moment);
        }
        Some(())
    };
    ask().is_some().into()
}
