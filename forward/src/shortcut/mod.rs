//! The common case in a straight line: a sound, untagged, unpadded packet whose route has one path.
//!
//! The four steps read a frame of any shape, and find a reason for each packet that they refuse. The shortcut reads
//! one piece of fixed size, and gives no reasons. Whatever it does not take, it leaves untouched for the steps.

mod head;
mod stacked;
mod tracked;

use fib::Memory;

pub use self::head::{Head, Plain};
use crate::ethernet::HEADER_LENGTH;
use crate::layout::{
    Adjacency, Header, Hop, HopKind, Interface, InterfaceKey, LinkState, Owner, Policy,
    ReversePath, Shared, Snapshot, Station,
};
use crate::rewrite::rewrite_link;
use crate::tables::find_host;
use crate::{Ip, Metering, Receipt, Tables};

/// A port's untagged interface, where nothing but routing concerns a family's packets.
#[derive(Clone, Copy)]
pub struct Inlet<'a>(&'a Shared<Interface>);

impl<'a> Inlet<'a> {
    #[inline(always)]
    pub fn of<V: Ip>(tables: &'a impl Tables, port_ifindex: u32) -> Option<Self> {
        Self::find::<V>(tables, port_ifindex, Policy::is_plain_ingress)
    }

    /// One where the firewall's rules concern them too. The caller must ask the classifier before it sends.
    #[inline(always)]
    pub fn filtered<V: Ip>(tables: &'a impl Tables, port_ifindex: u32) -> Option<Self> {
        Self::find::<V>(tables, port_ifindex, Policy::is_filtered_ingress)
    }

    #[inline(always)]
    fn find<V: Ip>(
        tables: &'a impl Tables,
        port_ifindex: u32,
        suits: impl FnOnce(Policy) -> bool,
    ) -> Option<Self> {
        let key = InterfaceKey {
            port_ifindex,
            vlan: 0,
        };
        let interface = tables.interface(key.slots().next()?)?;
        (interface.has_key(key) && suits(interface.get(V::POLICY))).then_some(Self(interface))
    }

    #[inline(always)]
    fn is_egress_of(self, hop: &Hop) -> bool {
        self.0.get(Interface::IFINDEX) == u64::from(hop.target)
    }

    #[inline(always)]
    pub fn station(self) -> Station {
        self.0.get(Interface::STATION)
    }

    /// The trie of all that arrives here, if there is one.
    #[inline(always)]
    pub fn trie<V: Ip, M: Memory + ?Sized>(self, snapshot: &Snapshot<'_, M>) -> Option<u32> {
        if !self.0.get(V::POLICY).is_routed_apart() {
            return Some(snapshot.header.trie_offset);
        }
        core::hint::cold_path();
        let trie = snapshot
            .listing(self.0.get(Interface::IFINDEX) as u32)?
            .trie;
        (trie != 0).then_some(trie)
    }

    /// The same, if it has the ways back too.
    #[inline(always)]
    pub fn trie_of_ways_back<V: Ip, M: Memory + ?Sized>(
        self,
        snapshot: &Snapshot<'_, M>,
    ) -> Option<u32> {
        if !self.0.get(V::POLICY).is_routed_apart() {
            return Some(snapshot.header.trie_offset);
        }
        core::hint::cold_path();
        let listing = snapshot.listing(self.0.get(Interface::IFINDEX) as u32)?;
        (listing.is_symmetric != 0).then_some(listing.trie)
    }

    /// Whether the frame is admissible, and Linux would accept its source.
    #[inline(always)]
    pub fn admits<V: Ip, M: Memory + ?Sized>(
        self,
        head: &Head<'_, V>,
        frame_length: usize,
        snapshot: &Snapshot<'_, M>,
    ) -> bool {
        // No closure here: BPF's compiler may leave one as a call.
        let (true, Some(source)) = (
            head.is_admissible(self.station(), frame_length),
            head.source(),
        ) else {
            return false;
        };
        if !self.checks_ways_back::<V>(snapshot.header) && is_foreign::<V>(source, snapshot.header)
        {
            return true;
        }
        core::hint::cold_path();
        let Some(trie) = self.trie_of_ways_back::<V, M>(snapshot) else {
            return false;
        };
        matches!(snapshot.hop(snapshot.lookup_in::<V>(trie, source).into()), Ok(back) if self.accepts_way_back::<V>(&back))
    }

    /// Whether every source needs a look-up. Otherwise only those do that are not [`is_foreign`].
    #[inline(always)]
    pub fn checks_ways_back<V: Ip>(self, header: &Header) -> bool {
        V::VALIDATES_SOURCE
            && (self.0.get(V::POLICY).rp_filter != ReversePath::Off as u8
                || header.looks_up_every_source != 0)
    }

    /// Of the hop that the trie has for a packet's source.
    #[inline(always)]
    pub fn accepts_way_back<V: Ip>(self, back: &Hop) -> bool {
        is_single_path(back)
            && (self.0.get(V::POLICY).rp_filter != ReversePath::Strict as u8
                || self.is_egress_of(back))
    }

    /// What the packets of all hops with the same kind, interface and MTU have in common.
    #[inline(always)]
    pub fn outlet<V: Ip>(self, hop: &Hop, tables: &impl Tables) -> Option<Outlet> {
        if !is_single_path(hop) || self.is_egress_of(hop) {
            return None;
        }
        let egress = tables.interface(hop.interface.into())?;
        // The slot may have changed hands since the snapshot was made.
        if egress.get(Interface::IFINDEX) != u64::from(hop.target) {
            return None;
        }
        let policy = egress.get(V::POLICY);
        policy.allows_egress().ok()?;
        Some(Outlet {
            interface: egress.get(Interface::KEY),
            from: egress.get(Interface::STATION),
            longest_frame: HEADER_LENGTH + usize::from(policy.mtu.min(hop.mtu)),
            is_metered: policy.is_metered(),
        })
    }

    /// Rewrites an admitted frame for its route's hop, if `reach` finds a way to the port with that index.
    #[inline(always)]
    pub fn send<V: Ip, Way>(
        self,
        frame: &mut impl Plain,
        frame_length: usize,
        hop: &Hop,
        tables: &impl Tables,
        metering: &impl Metering,
        reach: impl FnOnce(u32) -> Option<Way>,
    ) -> Option<Way> {
        let outlet = self.outlet::<V>(hop, tables)?;
        if frame_length > outlet.longest_frame {
            return None;
        }
        let (neighbor, to) = if hop.kind == HopKind::GATEWAY {
            resolved_gateway(hop, tables)?
        } else {
            core::hint::cold_path();
            host::<V>(hop, frame.head::<V>()?.destination()?, tables)?
        };
        let from = outlet.from;
        if outlet.interface.vlan == 0 && !outlet.is_metered && !self.is_metered::<V>() {
            let way = reach(outlet.interface.port_ifindex)?;
            frame.head::<V>()?.rewrite(from, to);
            return Some(way);
        }
        core::hint::cold_path();
        let key = outlet.card(neighbor, to)?;
        let way = reach(key.port_ifindex)?;
        if key.vlan == 0 {
            frame.head::<V>()?.rewrite(from, to);
        } else {
            rewrite_link::<V>(frame, HEADER_LENGTH, key.vlan as u16, from, to)?;
        }
        self.meter::<V>(frame_length, metering);
        outlet.meter(
            neighbor.get(Adjacency::IFINDEX) as u32,
            key,
            frame_length,
            metering,
        );
        Some(way)
    }

    #[inline(always)]
    pub fn is_metered<V: Ip>(self) -> bool {
        self.0.get(V::POLICY).is_metered()
    }

    /// Counts an admitted frame that Linux will not see.
    #[inline(always)]
    pub fn meter<V: Ip>(self, frame_length: usize, metering: &impl Metering) {
        if self.is_metered::<V>() {
            let receipt = Receipt::plain(self.0.get(Interface::IFINDEX) as u32);
            metering.received(receipt, frame_length.wrapping_sub(HEADER_LENGTH) as u32);
        }
    }
}

/// The interface that a hop's packets leave by.
#[derive(Clone, Copy)]
pub struct Outlet {
    pub interface: InterfaceKey,
    pub from: Station,
    /// As it arrives, with no tag.
    pub longest_frame: usize,
    pub is_metered: bool,
}

impl Outlet {
    /// Counts a frame that leaves by `wire`. `ifindex` is the interface's, and the length is without a tag.
    #[inline(always)]
    pub fn meter(
        self,
        ifindex: u32,
        wire: InterfaceKey,
        frame_length: usize,
        metering: &impl Metering,
    ) {
        if self.is_metered {
            let length = frame_length.wrapping_sub(HEADER_LENGTH) as u32;
            metering.sent(ifindex, wire, length);
        }
    }
}

/// Whether a source is surely none of the router's own, or may be one.
#[inline(always)]
pub fn is_foreign<V: Ip>(source: V::Address, header: &Header) -> bool {
    !V::VALIDATES_SOURCE || !header.may_be_own(V::widen(source))
}

#[inline(always)]
fn is_single_path(hop: &Hop) -> bool {
    matches!(hop.kind, HopKind::GATEWAY | HopKind::CONNECTED)
}

/// The MAC address of a hop's gateway, if it is known.
#[inline(always)]
pub fn gateway(hop: &Hop, tables: &impl Tables) -> Option<LinkState> {
    Some(resolved_gateway(hop, tables)?.1)
}

type Resolved<'a> = (&'a Shared<Adjacency>, LinkState);

#[inline(always)]
fn resolved_gateway<'a>(hop: &Hop, tables: &'a impl Tables) -> Option<Resolved<'a>> {
    let gateway = tables.next_hop(hop.gateway.slot.into())?;
    let link = gateway.get(Adjacency::LINK);
    link.is_resolved_in(hop.gateway.generation).then(|| {
        gateway.mark_used();
        (gateway, link)
    })
}

#[inline(always)]
fn host<'a, V: Ip>(
    hop: &Hop,
    address: V::Address,
    tables: &'a impl Tables,
) -> Option<Resolved<'a>> {
    let owner = Owner {
        ifindex: hop.target,
        address: V::widen(address),
    };
    let (host, link) = find_host(tables, owner)?;
    link.is_resolved().then(|| {
        host.mark_used();
        (host, link)
    })
}
