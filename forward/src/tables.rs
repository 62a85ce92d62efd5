//! Finding entries in the shared tables.

use fib::Memory;

use crate::layout::{
    Adjacency, Circumstances, Hop, HopKind, Interface, InterfaceKey, LinkState, MAX_MULTIPATH,
    Owner, Port, PortSettings, Role, Shared, Snapshot, StackEntry, StackKey, Target, host_slots,
    port_slots,
};
use crate::{Choice, Ip, Reason, WideAddress};

/// The writable maps, as the XDP program or a worker reaches them.
pub trait Tables {
    fn port(&self, slot: u32) -> Option<&Shared<Port>>;
    fn interface(&self, slot: u32) -> Option<&Shared<Interface>>;
    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>>;
    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>>;
    fn stack_entry(&self, slot: u32) -> Option<&Shared<StackEntry>>;

    /// [`find_entrance`], which the XDP program puts in a function of its own.
    #[inline(always)]
    fn entrance(&self, at: InterfaceKey, destination: u64, source: u64) -> Target
    where
        Self: Sized,
    {
        find_entrance(self, at, destination, source)
    }

    /// [`find_slave`], likewise.
    #[inline(always)]
    fn slave(&self, bond_ifindex: u32, position: u32) -> Target
    where
        Self: Sized,
    {
        find_slave(self, bond_ifindex, position)
    }

    /// [`Snapshot::lookup_in`], which the XDP program puts in a function of its own.
    #[inline(always)]
    fn lookup<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        trie: u32,
        address: V::Address,
    ) -> Result<u16, Reason> {
        Ok(snapshot.lookup_in::<V>(trie, address))
    }

    /// [`Snapshot::choose_trie`], likewise.
    #[inline(always)]
    fn choose_trie<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        circumstances: Circumstances,
        source: V::Address,
    ) -> Result<u32, Reason> {
        (snapshot.choose_trie::<V>(circumstances, source)).ok_or(Reason::PolicyRouting)
    }

    /// [`Member::find`], likewise.
    #[inline(always)]
    fn find_member<M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        first: u32,
        wanted: Member,
    ) -> Result<Option<u32>, Reason>
    where
        Self: Sized,
    {
        Ok(wanted.find(snapshot, first, self))
    }
}

/// Which path of a multipath route is sought.
#[derive(Clone, Copy)]
pub enum Member {
    /// The one that Linux has chosen for a packet to this destination.
    Chosen(Choice, WideAddress),
    /// Any that leaves by the interface with this index.
    LeavingBy(u32),
}

impl Member {
    /// Its index among the hops, where the route's paths stand from `first` on.
    #[inline(always)]
    pub fn find<M: Memory + ?Sized>(
        self,
        snapshot: &Snapshot<'_, M>,
        first: u32,
        tables: &impl Tables,
    ) -> Option<u32> {
        // The last member ends the loop. A count would be clearer, but Linux 6.1's verifier loses its bound.
        for position in 0..MAX_MULTIPATH as u32 {
            let index = first.wrapping_add(position);
            let member = snapshot.hop(index).ok()?;
            if self.is(&member, tables) {
                return Some(index);
            }
            if member.is_last != 0 {
                break;
            }
        }
        None
    }

    #[inline(always)]
    fn is(self, member: &Hop, tables: &impl Tables) -> bool {
        let ifindex = member.target;
        match self {
            Self::LeavingBy(wanted) => member.kind != HopKind::LINUX && ifindex == wanted,
            Self::Chosen(choice, address) if member.kind == HopKind::CONNECTED => {
                Choice::of(Owner { ifindex, address }) == choice
            }
            Self::Chosen(choice, _) => (tables.next_hop(member.gateway.slot.into()))
                .is_some_and(|gateway| Choice::of(gateway.owner()) == choice),
        }
    }
}

/// A port's slot and settings.
#[inline(always)]
pub fn find_port(tables: &impl Tables, ifindex: u32) -> Option<(u32, PortSettings)> {
    for slot in port_slots(ifindex) {
        let settings = tables.port(slot)?.get(Port::SETTINGS);
        if settings.ifindex == ifindex {
            return Some((slot, settings));
        }
    }
    None
}

#[inline(always)]
pub(crate) fn find_interface(
    tables: &impl Tables,
    key: InterfaceKey,
) -> Option<&Shared<Interface>> {
    for slot in key.slots() {
        let interface = tables.interface(slot)?;
        if interface.has_key(key) {
            return Some(interface);
        }
    }
    None
}

#[inline(always)]
pub(crate) fn find_host(
    tables: &impl Tables,
    host: Owner,
) -> Option<(&Shared<Adjacency>, LinkState)> {
    for slot in host_slots(host) {
        let entry = tables.host(slot)?;
        let link = entry.get(Adjacency::LINK);
        if entry.owner() == host {
            // The owner takes three words. The same generation before and after shows that they belong to this link.
            return (entry.get(Adjacency::LINK).state == link.state).then_some((entry, link));
        }
    }
    None
}

#[inline(always)]
pub fn find_in_stacks(tables: &impl Tables, key: StackKey) -> Option<&Shared<StackEntry>> {
    for slot in key.slots() {
        let entry = tables.stack_entry(slot)?;
        if entry.key() == key {
            return Some(entry);
        }
    }
    None
}

/// The slot of the stacked interface that Linux would route a frame from. The addresses are words as they lie in it.
#[inline(always)]
pub fn find_entrance(
    tables: &impl Tables,
    at: InterfaceKey,
    destination: u64,
    source: u64,
) -> Target {
    let key = |role, mac| StackKey::on_wire(role, at, mac);
    let Some(entrance) = find_in_stacks(tables, key(Role::Entrance, destination)) else {
        return Target::refusal(match find_in_stacks(tables, key(Role::Served, 0)) {
            Some(_) => Reason::NotOurMac,
            None => Reason::UnknownInterface,
        });
    };
    let target = entrance.get(StackEntry::TARGET);
    if target.bridged != 0 && target.hand_off == 0 {
        // From this frame the bridge learns of a new station, or of one that has moved.
        let Some(station) = find_in_stacks(tables, key(Role::Source, source)) else {
            return Target::refusal(Reason::UnknownStation);
        };
        station.mark_used();
    }
    target
}

#[inline(always)]
pub fn find_slave(tables: &impl Tables, bond_ifindex: u32, position: u32) -> Target {
    let key = StackKey::new(Role::Slave, bond_ifindex, position.into());
    match find_in_stacks(tables, key) {
        Some(slave) => slave.get(StackEntry::TARGET),
        None => Target::refusal(Reason::BondHash),
    }
}
