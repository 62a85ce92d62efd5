//! The shortcut's ways through macvlans, bridges and bonds.

use super::{Inlet, Outlet};
use crate::ethernet::{DESTINATION_OFFSET, SOURCE_OFFSET};
use crate::layout::{
    Adjacency, Exit, Interface, InterfaceKey, LinkState, Role, Shared, StackEntry, StackKey,
};
use crate::{Frame, Ip, Ipv4, Tables};

impl<'a> Inlet<'a> {
    /// False if the port surely has an interface of its own.
    #[inline(always)]
    pub fn is_absent(tables: &'a impl Tables, port_ifindex: u32) -> bool {
        Self::find::<Ipv4>(tables, port_ifindex, |_| true).is_none()
    }

    /// For an untagged frame from a port that has no interface of its own.
    #[inline(always)]
    pub fn stacked<V: Ip>(
        tables: &'a impl Tables,
        port_ifindex: u32,
        frame: &impl Frame,
    ) -> Option<Self> {
        let interface = enter(tables, port_ifindex, frame)?;
        (interface.get(V::POLICY).is_plain_ingress()).then_some(Self(interface))
    }

    /// Whether this frame takes the same inlet as the one that it was found for.
    #[inline(always)]
    pub fn is_entered(self, tables: &impl Tables, port_ifindex: u32, frame: &impl Frame) -> bool {
        enter(tables, port_ifindex, frame).is_some_and(|it| core::ptr::eq(it, self.0))
    }

    #[inline(always)]
    pub fn is_stacked(self) -> bool {
        self.0.get(Interface::KEY).is_stacked()
    }
}

/// [`crate::find_entrance`], for entries that stand in the first of their slots.
#[inline(always)]
fn enter<'a>(
    tables: &'a impl Tables,
    port_ifindex: u32,
    frame: &impl Frame,
) -> Option<&'a Shared<Interface>> {
    let at = InterfaceKey {
        port_ifindex,
        vlan: 0,
    };
    let key = StackKey::on_wire(Role::Entrance, at, frame.read(DESTINATION_OFFSET)?);
    let target = at_home(tables, key)?.get(StackEntry::TARGET);
    let slot = target.allowed().ok()?;
    if target.bridged != 0 {
        let key = StackKey::on_wire(Role::Source, at, frame.read(SOURCE_OFFSET)?);
        at_home(tables, key)?.mark_used();
    }
    tables.interface(slot)
}

#[inline(always)]
fn at_home(tables: &impl Tables, key: StackKey) -> Option<&Shared<StackEntry>> {
    let entry = tables.stack_entry(key.slots().next()?)?;
    (entry.key() == key).then_some(entry)
}

impl Outlet {
    /// The port and the tag. `None` where a bond must choose the port, or Linux.
    #[inline(always)]
    pub(super) fn card(self, neighbor: &Shared<Adjacency>, to: LinkState) -> Option<InterfaceKey> {
        if !self.interface.is_stacked() {
            return Some(self.interface);
        }
        core::hint::cold_path();
        let exit = neighbor.exit_for(to)?;
        (exit.kind == Exit::CARD).then_some(exit.by(exit.ifindex))
    }
}
