//! The first step: is this frame IP, for this router, on an interface that the fast path serves?

use crate::layout::{Filtering, Interface, InterfaceKey, Policy, PortSettings, Station};
use crate::tables::find_interface;
use crate::{Frame, Ip, Ipv4, Ipv6, Reason, Tables};

pub(crate) const DESTINATION_OFFSET: usize = 0;
pub(crate) const SOURCE_OFFSET: usize = 6;
pub const ETHERTYPE_OFFSET: usize = 12;
pub(crate) const HEADER_LENGTH: usize = 14;
pub(crate) const TAG_LENGTH: usize = 4;
pub(crate) const ETHERTYPE_VLAN: u16 = 0x8100;
/// The bits of a tag that hold the VLAN's identifier.
pub(crate) const VLAN_ID: u16 = 0x0FFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Ipv4,
    Ipv6,
}

/// How a frame came in.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub network: Network,
    /// Where the IP header begins.
    pub(crate) offset: u8,
    pub(crate) offloaded_checksums: bool,
    /// The port's [`crate::layout::XdpMode`].
    pub(crate) mode: u8,
    pub(crate) ifindex: u32,
    pub(crate) policy: Policy,
}

impl Arrival {
    /// Whether the frame takes the way through [`crate::filter`].
    #[inline(always)]
    pub fn is_filtered(self) -> bool {
        self.policy.firewall != Filtering::NONE
    }
}

/// The part of the Ethernet header behind the addresses.
pub(crate) struct Framing {
    pub ethertype: u16,
    pub vlan: Option<u16>,
    pub length: u8,
}

impl Framing {
    #[inline(always)]
    pub fn of(frame: &impl Frame) -> Option<Self> {
        let ethertype = u16::from_be(frame.read(ETHERTYPE_OFFSET)?);
        if ethertype != ETHERTYPE_VLAN {
            return Some(Self {
                ethertype,
                vlan: None,
                length: HEADER_LENGTH as u8,
            });
        }
        let [tag, inner]: [u16; 2] = frame.read(HEADER_LENGTH)?;
        let vlan = Some(u16::from_be(tag) & VLAN_ID);
        Some(Self {
            ethertype: u16::from_be(inner),
            vlan,
            length: (HEADER_LENGTH + TAG_LENGTH) as u8,
        })
    }
}

#[inline(always)]
pub fn admit(
    frame: &impl Frame,
    port: PortSettings,
    tables: &impl Tables,
) -> Result<Arrival, Reason> {
    let framing = Framing::of(frame).ok_or(Reason::Truncated)?;
    let network = match framing.ethertype {
        Ipv4::ETHERTYPE => Network::Ipv4,
        Ipv6::ETHERTYPE => Network::Ipv6,
        _ => return Err(Reason::NotIp),
    };
    // A tag that only carries a priority may belong to the port or to a VLAN 0 interface. Linux knows which.
    if framing.vlan == Some(0) {
        return Err(Reason::UnknownInterface);
    }
    let key = InterfaceKey {
        port_ifindex: port.ifindex,
        vlan: framing.vlan.unwrap_or(0).into(),
    };
    let interface = match find_interface(tables, key) {
        Some(interface) => interface,
        None => {
            core::hint::cold_path();
            let destination = frame.read(DESTINATION_OFFSET).ok_or(Reason::Truncated)?;
            let source = frame.read(SOURCE_OFFSET).ok_or(Reason::Truncated)?;
            let slot = tables.entrance(key, destination, source).allowed()?;
            tables.interface(slot).ok_or(Reason::UnknownInterface)?
        }
    };

    if !is_addressed_to(frame, interface.get(Interface::STATION)).ok_or(Reason::Truncated)? {
        return Err(Reason::NotOurMac);
    }

    let policy = match network {
        Network::Ipv4 => interface.get(Ipv4::POLICY),
        Network::Ipv6 => interface.get(Ipv6::POLICY),
    };
    policy.allows_ingress()?;
    Ok(Arrival {
        network,
        offset: framing.length,
        offloaded_checksums: port.offloaded_checksums != 0,
        mode: port.mode,
        ifindex: interface.get(Interface::IFINDEX) as u32,
        policy,
    })
}

#[inline(always)]
pub(crate) fn is_addressed_to(frame: &impl Frame, station: Station) -> Option<bool> {
    // Both words hold a MAC address and then two bytes that do not count.
    let destination: u64 = frame.read(DESTINATION_OFFSET)?;
    Some(u64::from_le(destination ^ bytemuck::must_cast::<_, u64>(station)) << 16 == 0)
}

/// Remembers the last untagged frame of each family that was admitted from one port. The frames of
/// a batch nearly all begin alike, and are admitted by one comparison.
pub struct Admitted {
    /// Through a stack, a frame's way depends on its source too.
    is_flat: bool,
    /// The destination MAC address and the EtherType, and how such a frame arrives.
    ipv4: Option<(u64, Arrival)>,
    ipv6: Option<(u64, Arrival)>,
}

impl Admitted {
    #[inline(always)]
    pub fn new(tables: &impl Tables, port_ifindex: u32) -> Self {
        let key = InterfaceKey {
            port_ifindex,
            vlan: 0,
        };
        Self {
            is_flat: find_interface(tables, key).is_some(),
            ipv4: None,
            ipv6: None,
        }
    }

    /// What [`admit`] said of an earlier frame that began like this one, if it was of family `V`.
    #[inline(always)]
    pub fn recall<V: Ip>(&self, frame: &impl Frame) -> Option<Arrival> {
        let (head, arrival) = if V::ETHERTYPE == Ipv4::ETHERTYPE {
            self.ipv4?
        } else {
            self.ipv6?
        };
        // Spelt out, so that the compiler knows where the IP header lies.
        let offset = HEADER_LENGTH as u8;
        (head_of(frame)? == head).then_some(Arrival { offset, ..arrival })
    }

    #[inline(always)]
    pub fn note(&mut self, frame: &impl Frame, arrival: Arrival) {
        if self.is_flat && usize::from(arrival.offset) == HEADER_LENGTH {
            let known = head_of(frame).map(|head| (head, arrival));
            match arrival.network {
                Network::Ipv4 => self.ipv4 = known,
                Network::Ipv6 => self.ipv6 = known,
            }
        }
    }
}

#[inline(always)]
fn head_of(frame: &impl Frame) -> Option<u64> {
    let ethertype: u16 = frame.read(ETHERTYPE_OFFSET)?;
    Some(u64::from_le(frame.read(DESTINATION_OFFSET)?) << 16 | u64::from(ethertype))
}
