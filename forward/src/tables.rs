//! Finding entries in the shared tables.

use fib::Memory;

use crate::layout::{
    Adjacency, Interface, InterfaceKey, LinkState, Owner, Port, PortSettings, Shared, Snapshot,
    host_slots, port_slots,
};
use crate::{Ip, Reason};

/// The writable maps, as the XDP program or a worker reaches them.
pub trait Tables {
    fn port(&self, slot: u32) -> Option<&Shared<Port>>;
    fn interface(&self, slot: u32) -> Option<&Shared<Interface>>;
    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>>;
    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>>;

    /// [`Snapshot::lookup`], which the XDP program puts in a function of its own.
    #[inline(always)]
    fn lookup<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        address: V::Address,
    ) -> Result<u16, Reason> {
        Ok(snapshot.lookup::<V>(address))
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
        if bytemuck::must_cast::<_, u64>(interface.get(Interface::KEY)) == bytemuck::must_cast(key)
        {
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
