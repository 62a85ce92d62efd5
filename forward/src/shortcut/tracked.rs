//! The shortcut for the packets of a connection in the flow table.

use fib::Memory;

use super::{Inlet, Plain, host, is_foreign, resolved_gateway};
use crate::ethernet::HEADER_LENGTH;
use crate::flow::Tracking;
use crate::layout::{Circumstances, Filtering, HopKind, Interface, Policy, Snapshot, XdpMode};
use crate::policy::look_up;
use crate::rewrite::rewrite_link;
use crate::{Arrival, Ip, Ipv4, Metering, Network, Tables, Transit};

impl<'a> Inlet<'a> {
    /// One where the rules need conntrack for some packets.
    #[inline(always)]
    pub fn tracked<V: Ip>(tables: &'a impl Tables, port_ifindex: u32) -> Option<Self> {
        let suits =
            |policy: Policy| policy.allows_ingress().is_ok() && policy.firewall == Filtering::RULES;
        Self::find::<V>(tables, port_ifindex, suits)
    }

    /// Whether [`Inlet::tracked`] finds this one.
    #[inline(always)]
    pub fn is_tracked<V: Ip>(self) -> bool {
        self.0.get(V::POLICY).firewall == Filtering::RULES
    }

    /// For [`Tracking::look_up`], if the frame is admissible.
    #[inline(always)]
    pub fn transit<V: Ip>(self, frame: &mut impl Plain) -> Option<Transit<V>> {
        let length = frame.length();
        (frame.head::<V>()?.is_admissible(self.station(), length)).then_some(())?;
        let arrival = Arrival {
            network: if V::ETHERTYPE == Ipv4::ETHERTYPE {
                Network::Ipv4
            } else {
                Network::Ipv6
            },
            offset: HEADER_LENGTH as u8,
            offloaded_checksums: false,
            mode: XdpMode::Native as u8,
            ifindex: self.0.get(Interface::IFINDEX) as u32,
            policy: self.0.get(V::POLICY),
        };
        Some(Transit {
            arrival,
            fields: V::check(frame, HEADER_LENGTH).ok()?,
        })
    }

    /// [`Inlet::send`] for a frame that `tracking` permits. It still needs [`Tracking::translate`].
    #[inline(always)]
    pub fn send_tracked<V: Ip, M: Memory + ?Sized>(
        self,
        frame: &mut impl Plain,
        tracking: &Tracking,
        snapshot: &Snapshot<'_, M>,
        tables: &impl Tables,
        metering: &impl Metering,
        reach: impl FnOnce(u32) -> Option<()>,
    ) -> Option<()> {
        let source = frame.head::<V>()?.source()?;
        let destination = V::narrow(tracking.leaving.destination);
        let ingress = self.0.get(Interface::IFINDEX) as u32;
        if self.checks_ways_back::<V>(snapshot.header) || !is_foreign::<V>(source, snapshot.header)
        {
            let policy = self.0.get(V::POLICY);
            let back = Circumstances {
                ingress,
                egress: tracking.egress,
                mark: policy.mark_of_way_back(tracking.mark),
            };
            let leaf = look_up::<V, M>(policy, back, [destination, source], snapshot, tables);
            self.accepts_way_back::<V>(&snapshot.hop(leaf.ok()?.into()).ok()?)
                .then_some(())?;
        }
        let onward = Circumstances {
            ingress,
            egress: 0,
            mark: tracking.mark,
        };
        let leaf = look_up::<V, M>(
            self.0.get(V::POLICY),
            onward,
            [source, destination],
            snapshot,
            tables,
        );
        let hop =
            (snapshot.hop(leaf.ok()?.into()).ok()).filter(|hop| hop.target == tracking.egress)?;
        let outlet =
            (self.outlet::<V>(&hop, tables)).filter(|it| frame.length() <= it.longest_frame)?;
        let (neighbor, to) = if hop.kind == HopKind::GATEWAY {
            resolved_gateway(&hop, tables)?
        } else {
            host::<V>(&hop, destination, tables)?
        };
        let card = outlet.card(neighbor, to)?;
        reach(card.port_ifindex)?;
        let length = frame.length();
        rewrite_link::<V>(frame, HEADER_LENGTH, card.vlan as u16, outlet.from, to)?;
        self.meter::<V>(length, metering);
        outlet.meter(tracking.egress, card, length, metering);
        Some(())
    }
}
