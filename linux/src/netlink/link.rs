//! Network interfaces as plain values.
//!
//! They are read straight from the message. `netlink-packet-route` also decodes every statistic and
//! setting, which takes 13 times the instructions, and hundreds of links are read every few seconds.

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{LinkAttribute, LinkHeader, LinkLayerType};
use rustix::io::Errno;

use super::layer::{Bond, Bridge, BridgePort, Layer, MacvlanMode, Membership, Slave};
use super::message::{Attribute, Message};
use super::{Error, Socket, request};

const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_FLAGS: u16 = 2;
const VLAN_FLAG_REORDER_HDR: u32 = 1;
const IFLA_VLAN_EGRESS_QOS: u16 = 3;
const IFLA_VLAN_PROTOCOL: u16 = 5;
/// `IFLA_VRF_PORT_TABLE` has the same number.
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_XDP_PROG_ID: u16 = 4;
const XDP_ATTACHED_SKB: u8 = 2;

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Its `altname`s, by which it can be named wherever the kernel looks a name up.
    pub other_names: Vec<String>,
    /// All zeros where the link has no six-byte address.
    pub mac: [u8; 6],
    pub mtu: u32,
    /// The `IFF_*` bits.
    pub flags: u32,
    /// As `ip link set group` gives it.
    pub group: u32,
    pub ethernet: bool,
    /// The type of a virtual link, such as `veth` or `bridge`.
    pub kind: Option<String>,
    /// The bridge, bond or VRF that it belongs to.
    pub master: Option<u32>,
    /// The routing table of the VRF that it is, or that is its master.
    pub vrf_table: Option<u32>,
    /// The link, in this namespace, that it is stacked on or paired with.
    pub parent: Option<u32>,
    pub vlan: Option<Vlan>,
    pub layer: Option<Layer>,
    pub membership: Option<Membership>,
    /// The queues allocated, of which a driver may use fewer.
    pub rx_queues: u32,
    pub tx_queues: u32,
    /// The id of the attached XDP program.
    pub xdp_program: Option<u32>,
    /// Whether that program runs in generic mode.
    pub xdp_generic: bool,
}

/// What makes a link a VLAN sub-interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// Zero when the parent is in another namespace.
    pub parent: u32,
    pub id: u16,
    /// The tag's EtherType: 0x8100 for 802.1Q.
    pub protocol: u16,
    /// Some outgoing frames get a priority in their tag.
    pub marks_priority: bool,
    /// It passes the tag down beside a frame, and not inside it.
    pub reorders_header: bool,
}

impl Link {
    /// Reads an `RTM_NEWLINK` or `RTM_DELLINK` message. A bridge's news about its ports, which
    /// comes under the same kinds, gives `None`.
    pub fn parse(message: Message<'_>) -> Option<Self> {
        let header = LinkHeader::parse(message.payload).ok()?;
        if header.interface_family != AddressFamily::Unspec {
            return None;
        }
        let mut link = Self {
            index: header.index,
            flags: header.flags.bits(),
            ethernet: header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        let (mut info, mut parent_elsewhere) = (None, false);
        for attribute in message.after(&header) {
            match attribute.kind {
                libc::IFLA_IFNAME => link.name = attribute.text(),
                libc::IFLA_PROP_LIST => {
                    let names = attribute.nested();
                    let names = names.filter(|name| name.kind == libc::IFLA_ALT_IFNAME);
                    link.other_names = names.map(Attribute::text).collect();
                }
                libc::IFLA_ADDRESS => link.mac = attribute.value.try_into().unwrap_or_default(),
                libc::IFLA_MTU => link.mtu = attribute.u32()?,
                libc::IFLA_GROUP => link.group = attribute.u32()?,
                libc::IFLA_MASTER => link.master = attribute.u32(),
                libc::IFLA_LINK => link.parent = attribute.u32(),
                libc::IFLA_LINK_NETNSID => parent_elsewhere = true,
                libc::IFLA_NUM_RX_QUEUES => link.rx_queues = attribute.u32()?,
                libc::IFLA_NUM_TX_QUEUES => link.tx_queues = attribute.u32()?,
                libc::IFLA_LINKINFO => info = Some(attribute.nested()),
                libc::IFLA_XDP => {
                    let xdp = attribute.nested();
                    link.xdp_program = xdp.get(IFLA_XDP_PROG_ID).and_then(Attribute::u32);
                    link.xdp_generic = xdp.get(IFLA_XDP_ATTACHED).and_then(Attribute::u8)
                        == Some(XDP_ATTACHED_SKB);
                }
                _ => {}
            }
        }
        link.parent = link
            .parent
            .filter(|&parent| parent != 0 && !parent_elsewhere);
        let info = info.unwrap_or_default();
        link.kind = info.get(libc::IFLA_INFO_KIND).map(Attribute::text);
        if link.kind.as_deref() == Some("vlan") {
            let data = info.get(libc::IFLA_INFO_DATA)?.nested();
            link.vlan = Some(Vlan {
                parent: link.parent.unwrap_or(0),
                marks_priority: data
                    .get(IFLA_VLAN_EGRESS_QOS)
                    .is_some_and(|map| !map.value.is_empty()),
                reorders_header: (data.get(IFLA_VLAN_FLAGS).and_then(Attribute::u32))
                    .is_some_and(|flags| flags & VLAN_FLAG_REORDER_HDR != 0),
                id: data.get(IFLA_VLAN_ID)?.u16()?,
                protocol: u16::from_be(data.get(IFLA_VLAN_PROTOCOL)?.u16()?),
            });
        }
        let vrf_table = |kind, data| {
            info.get(kind).filter(|kind| kind.text() == "vrf")?;
            info.get(data)?.nested().get(IFLA_VRF_TABLE)?.u32()
        };
        link.vrf_table = vrf_table(libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA)
            .or_else(|| vrf_table(libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA));
        let described = |kind, data| Some((info.get(kind)?.text(), info.get(data)?.nested()));
        link.layer = described(libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA)
            .and_then(|(kind, data)| Layer::parse(&kind, &data));
        link.membership = described(libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA)
            .and_then(|(kind, data)| Membership::parse(&kind, &data));
        // Wireless events come as link messages too, with little but a name.
        message.after(&header).get(libc::IFLA_MTU).and(Some(link))
    }

    pub fn macvlan(&self) -> Option<MacvlanMode> {
        match self.layer? {
            Layer::Macvlan(it) => Some(it),
            _ => None,
        }
    }

    /// Of a macvlan or a macvtap, which are siblings on their lower device.
    pub fn macvlan_mode(&self) -> Option<MacvlanMode> {
        match self.layer? {
            Layer::Macvlan(it) | Layer::Macvtap(it) => Some(it),
            _ => None,
        }
    }

    /// Whether it is a macvlan that is up, and from which Linux routes just the frames for its address.
    pub fn is_routing_macvlan(&self) -> bool {
        self.macvlan()
            .is_some_and(|mode| mode != MacvlanMode::Greedy)
            && self.is_up()
            && self.membership.is_none()
    }

    pub fn bond(&self) -> Option<Bond> {
        match self.layer? {
            Layer::Bond(it) => Some(it),
            _ => None,
        }
    }

    pub fn bridge(&self) -> Option<Bridge> {
        match self.layer? {
            Layer::Bridge(it) => Some(it),
            _ => None,
        }
    }

    pub fn slave(&self) -> Option<Slave> {
        match self.membership? {
            Membership::Slave(it) => Some(it),
            Membership::Port(_) => None,
        }
    }

    pub fn bridge_port(&self) -> Option<BridgePort> {
        match self.membership? {
            Membership::Port(it) => Some(it),
            Membership::Slave(_) => None,
        }
    }

    /// Whether this is its name, or one of its other names.
    pub fn answers_to(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }

    /// Whether the administrator has set it up.
    pub fn is_up(&self) -> bool {
        self.has(libc::IFF_UP)
    }

    /// Whether it is up and has a carrier.
    pub fn is_running(&self) -> bool {
        self.has(libc::IFF_UP | libc::IFF_LOWER_UP) && !self.has(libc::IFF_DORMANT)
    }

    pub fn is_loopback(&self) -> bool {
        self.has(libc::IFF_LOOPBACK)
    }

    /// Whether all of these `IFF_*` bits are set.
    pub fn has(&self, flags: libc::c_int) -> bool {
        self.flags & flags.cast_unsigned() == flags.cast_unsigned()
    }
}

impl Socket {
    /// Every interface of the namespace.
    pub fn links(&mut self) -> Result<Vec<Link>, Error> {
        self.dump(&GetLink(request::link(0, [])), Link::parse)
    }

    /// The interface of this name, if there is one.
    pub fn link(&mut self, name: &str) -> Result<Option<Link>, Error> {
        if name.len() >= libc::IFNAMSIZ {
            return Ok(None);
        }
        let request = GetLink(request::link(0, [LinkAttribute::IfName(name.to_owned())]));
        match self.get(&request, Link::parse) {
            Err(error) if error.errno() == Errno::NODEV => Ok(None),
            outcome => outcome,
        }
    }
}

/// A MAC address as `ip link` shows it.
pub fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
