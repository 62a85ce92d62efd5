//! The third step: from the trie's answer to a way out.

use fib::Memory;

use crate::layout::{
    Adjacency, Exit, Hop, HopKind, Interface, InterfaceKey, LinkState, Owner, Policy, ReversePath,
    Shared, Snapshot, Station,
};
use crate::multipath::choose;
use crate::tables::find_host;
use crate::{BondDigest, Frame, Ip, Ipv4, Member, Reason, Tables, Transit, bond, discard};

/// How a packet leaves.
#[derive(Clone, Copy)]
pub struct Departure<'a> {
    pub interface: InterfaceKey,
    pub neighbor: &'a Shared<Adjacency>,
    pub(crate) policy: Policy,
    pub(crate) from: Station,
    pub(crate) to: LinkState,
}

/// `leaf` is what [`Transit::look_up`] finds for the packet, which has no mark.
#[inline(always)]
pub fn route<'a, V: Ip, M: Memory + ?Sized>(
    frame: &impl Frame,
    transit: &Transit<V>,
    leaf: u16,
    snapshot: &Snapshot<'_, M>,
    tables: &'a impl Tables,
) -> Result<Departure<'a>, Reason> {
    let mut hop = snapshot.hop(leaf.into())?;
    if hop.kind == HopKind::MULTIPATH {
        core::hint::cold_path();
        hop = choose(frame, transit, hop, snapshot, tables)?;
    }
    let departure = follow(frame, transit, &0, hop, snapshot, tables)?;
    departure.by_a_card::<V>(tables, || bond_digest(frame, transit))
}

impl Departure<'_> {
    /// Puts a card and a tag in the place of a stacked interface. `digest` is of the packet as it will leave.
    #[inline(always)]
    pub(crate) fn by_a_card<V: Ip>(
        mut self,
        tables: &impl Tables,
        digest: impl FnOnce() -> BondDigest,
    ) -> Result<Self, Reason> {
        if self.interface.is_stacked() {
            core::hint::cold_path();
            let exit = self.neighbor.exit_for(self.to).ok_or(Reason::Unresolved)?;
            if let Some(reason) = exit.refusal() {
                return Err(reason);
            }
            self.interface = exit.by(exit.ifindex);
            if exit.kind != Exit::CARD {
                let position = bond::position::<V>(exit, self.from, self.to, digest);
                let slave = tables.slave(
                    self.interface.port_ifindex,
                    position.ok_or(Reason::BondHash)?,
                );
                self.interface.port_ifindex = slave.allowed()?;
            }
        }
        Ok(self)
    }
}

#[inline(always)]
pub(crate) fn bond_digest<V: Ip>(frame: &impl Frame, transit: &Transit<V>) -> BondDigest {
    let is_ipv4 = V::ETHERTYPE == Ipv4::ETHERTYPE;
    BondDigest(frame.bond_digest(is_ipv4, transit.arrival.offset.into()))
}

/// `hop` is a single path. The result still needs [`Departure::by_a_card`].
#[inline(always)]
pub(crate) fn follow<'a, V: Ip, M: Memory + ?Sized>(
    frame: &impl Frame,
    transit: &Transit<V>,
    mark: &u32,
    hop: Hop,
    snapshot: &Snapshot<'_, M>,
    tables: &'a impl Tables,
) -> Result<Departure<'a>, Reason> {
    if hop.kind == HopKind::LINUX {
        core::hint::cold_path();
        return Err(discard::by_route(frame, transit, hop));
    }
    if V::VALIDATES_SOURCE {
        validate_source(frame, transit, mark, hop, snapshot, tables)?;
    }
    if hop.target == transit.arrival.ifindex && transit.arrival.policy.sends_redirects() {
        return Err(Reason::SameInterface);
    }

    let egress = tables
        .interface(hop.interface.into())
        .ok_or(Reason::EgressNotServed)?;
    // The slot may have changed hands since the snapshot was made.
    if egress.get(Interface::IFINDEX) != u64::from(hop.target) {
        return Err(Reason::EgressNotServed);
    }
    let policy = egress.get(V::POLICY);
    policy.allows_egress()?;
    if transit.fields.length > policy.mtu.min(hop.mtu).into() {
        return Err(Reason::TooBig);
    }

    let (neighbor, to) = neighbor_for(transit, hop, tables).ok_or(Reason::Unresolved)?;
    neighbor.mark_used();
    if !to.is_resolved() {
        return Err(Reason::Unresolved);
    }
    Ok(Departure {
        interface: egress.get(Interface::KEY),
        neighbor,
        policy,
        from: egress.get(Interface::STATION),
        to,
    })
}

#[inline(always)]
fn neighbor_for<'a, V: Ip>(
    transit: &Transit<V>,
    hop: Hop,
    tables: &'a impl Tables,
) -> Option<(&'a Shared<Adjacency>, LinkState)> {
    if hop.kind == HopKind::CONNECTED {
        return find_host(
            tables,
            Owner {
                ifindex: hop.target,
                address: V::widen(transit.fields.destination),
            },
        );
    }
    let gateway = tables.next_hop(hop.gateway.slot.into())?;
    let link = gateway.get(Adjacency::LINK);
    (link.generation() == hop.gateway.generation).then_some((gateway, link))
}

/// Whether a source with this hop surely passes the `rp_filter` of its ingress.
#[inline(always)]
pub fn is_way_back<M: Memory + ?Sized>(
    back: Hop,
    rp_filter: u8,
    ingress: u32,
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<bool, Reason> {
    Ok(match back.kind {
        HopKind::LINUX => match Reason::from_stored(back.detail) {
            Reason::Local => return Err(Reason::OwnSource),
            Reason::NoRoute | Reason::RejectRoute => rp_filter == ReversePath::Off as u8,
            Reason::EgressNotServed => rp_filter != ReversePath::Strict as u8,
            _ => false,
        },
        _ if rp_filter != ReversePath::Strict as u8 => true,
        HopKind::MULTIPATH => tables
            .find_member(snapshot, back.target, Member::LeavingBy(ingress))?
            .is_some(),
        _ => back.target == ingress,
    })
}

/// Linux's `fib_validate_source`. Where the way back is one that only Linux knows, Linux decides.
#[inline(always)]
fn validate_source<V: Ip, M: Memory + ?Sized>(
    frame: &impl Frame,
    transit: &Transit<V>,
    mark: &u32,
    onward: Hop,
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<(), Reason> {
    let rp_filter = transit.arrival.policy.rp_filter;
    let is_off = rp_filter == ReversePath::Off as u8;
    let source = transit.fields.source;
    if is_off && snapshot.header.is_foreign(V::widen(source)) {
        return Ok(());
    }

    let leaf = transit.look_back(*mark, onward.target, snapshot, tables)?;
    let back = snapshot.hop(leaf.into())?;
    if is_way_back(back, rp_filter, transit.arrival.ifindex, snapshot, tables)? {
        Ok(())
    } else {
        core::hint::cold_path();
        Err(discard::by_source(
            frame,
            transit,
            onward,
            (leaf, back),
            tables,
        ))
    }
}
