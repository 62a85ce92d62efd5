//! Veth links, and the ports at their ends.

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use ipnet::IpNet;
use linux::ethtool::{Device, Feature};
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use linux::netlink::route::RouteNetlinkMessage::{
    self, DelAddress, DelLink, GetLink, NewAddress, NewLink, NewNeighbour, SetLink,
};
use linux::netlink::route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use linux::netlink::route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use linux::netlink::route::neighbour::{NeighbourAttribute, NeighbourState};
use linux::netlink::{Link, Socket, request};

use crate::{Node, wait_until};

pub type Mac = [u8; 6];

/// A node, and the name of a port in it.
pub type End<'a> = (&'a Node, &'a str);

/// Joins two nodes by a veth that takes redirected frames at both ends.
pub fn link(one: End, other: End) -> Result<(Port, Port)> {
    Veth::default().link(one, other)
}

#[derive(Clone, Copy, Debug)]
pub struct Veth {
    pub queues: u32,
    pub mtu: u32,
    /// Leaves the offloads as Linux sets them, which loses the frames that XDP redirects.
    pub untuned: bool,
}

impl Default for Veth {
    fn default() -> Self {
        Self {
            queues: 1,
            mtu: 1500,
            untuned: false,
        }
    }
}

impl Veth {
    /// Returns when both ports are up and have their link-local addresses.
    pub fn link(self, one: End, other: End) -> Result<(Port, Port)> {
        let mut veth = self.describe(one);
        veth.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(self.describe(other)))),
        ]));
        (one.0.request(&NewLink(veth), NLM_F_CREATE | NLM_F_EXCL))
            .with_context(|| format!("cannot make the veth {} in {}", one.1, one.0.name()))?;
        let ports = (one.0.port(one.1)?, other.0.port(other.1)?);
        ports.0.set_up(true)?;
        ports.1.set_up(true)?;
        for port in [&ports.0, &ports.1] {
            if !self.untuned {
                port.take_redirects()?;
            }
            // IPv6 stays off below its least MTU.
            if self.mtu >= 1280 {
                port.wait_for_link_local()?;
            }
        }
        Ok(ports)
    }

    fn describe(self, (node, name): End) -> LinkMessage {
        // Linux puts off a veth's carrier events for up to a second if both ends have one index.
        static NEXT_INDEX: AtomicU32 = AtomicU32::new(100);
        request::link(
            NEXT_INDEX.fetch_add(1, Ordering::Relaxed),
            [
                LinkAttribute::IfName(name.to_owned()),
                LinkAttribute::NetNsFd(node.namespace().as_raw_fd()),
                LinkAttribute::Mtu(self.mtu),
                LinkAttribute::NumRxQueues(self.queues),
                LinkAttribute::NumTxQueues(self.queues),
            ],
        )
    }
}

/// An interface of a node. It follows a change of name.
#[derive(Clone)]
pub struct Port {
    node: Node,
    index: u32,
}

impl Node {
    pub fn port(&self, name: &str) -> Result<Port> {
        let link = self.netlink()?.link(name)?;
        let index = link
            .with_context(|| format!("{} has no port {name}", self.name()))?
            .index;
        Ok(Port {
            node: self.clone(),
            index,
        })
    }

    /// Moves a card in from the caller's namespace. This is for the wired pairs of a VM: any other
    /// card would link the lab to a real network.
    pub fn take_card(&self, index: u32, name: &str) -> Result<Port> {
        let namespace = LinkAttribute::NetNsFd(self.namespace().as_raw_fd());
        let card = request::link(index, [namespace, LinkAttribute::IfName(name.to_owned())]);
        Socket::route()?.request(&SetLink(card), 0)?;
        self.port(name)
    }

    /// A routing socket in the node.
    pub fn netlink(&self) -> Result<Socket> {
        self.run(|| Ok(Socket::route()?))
    }

    pub(crate) fn request(&self, request: &RouteNetlinkMessage, flags: u16) -> Result<()> {
        self.run(|| Ok(Socket::route()?.request(request, flags)?))
    }
}

impl Port {
    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn index(&self) -> u32 {
        self.index
    }

    /// Its name, MTU, flags, XDP program and so on, as they are now.
    pub fn state(&self) -> Result<Link> {
        let request = GetLink(request::link(self.index, []));
        self.node
            .netlink()?
            .get(&request, Link::parse)?
            .context("the kernel did not describe the port")
    }

    pub fn mac(&self) -> Result<Mac> {
        Ok(self.state()?.mac)
    }

    /// One of the driver's counters, such as `tx_dropped`.
    pub fn statistic(&self, name: &str) -> Result<u64> {
        let file = format!("/sys/class/net/{}/statistics/{name}", self.state()?.name);
        self.node
            .run(|| Ok(std::fs::read_to_string(&file)?.trim().parse()?))
    }

    pub fn ethtool(&self) -> Result<Device> {
        let name = self.state()?.name;
        self.node.run(|| Ok(Device::open(&name)?))
    }

    /// Taking a veth down also takes its peer's carrier.
    pub fn set_up(&self, up: bool) -> Result<()> {
        let mut link = request::link(self.index, []);
        link.header.flags.set(LinkFlags::Up, up);
        link.header.change_mask = LinkFlags::Up;
        self.node.request(&SetLink(link), 0)
    }

    pub fn set_mac(&self, mac: Mac) -> Result<()> {
        self.change(LinkAttribute::Address(mac.to_vec()))
    }

    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        self.change(LinkAttribute::Mtu(mtu))
    }

    /// Before Linux 6.2 the port must be down.
    pub fn rename(&self, name: &str) -> Result<()> {
        self.change(LinkAttribute::IfName(name.to_owned()))
    }

    /// A veth takes its peer with it.
    pub fn delete(&self) -> Result<()> {
        self.node
            .request(&DelLink(request::link(self.index, [])), 0)
    }

    /// Takes an address with its prefix length, such as `10.0.1.1/24`.
    pub fn add_address(&self, address: impl ToString) -> Result<()> {
        self.address_request(NewAddress, &address.to_string(), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn delete_address(&self, address: impl ToString) -> Result<()> {
        self.address_request(DelAddress, &address.to_string(), 0)
    }

    /// Adds or replaces neighbours that are never asked for their MAC addresses.
    pub fn set_neighbours(&self, all: impl IntoIterator<Item = (IpAddr, Mac)>) -> Result<()> {
        let mut socket = self.node.netlink()?;
        all.into_iter().try_for_each(|(address, mac)| {
            let mut neighbor = request::neighbor(self.index, address);
            neighbor.header.state = NeighbourState::Permanent;
            (neighbor.attributes).push(NeighbourAttribute::LinkLayerAddress(mac.to_vec()));
            Ok(socket.request(&NewNeighbour(neighbor), NLM_F_CREATE | NLM_F_REPLACE)?)
        })
    }

    /// Waits for the address in `fe80::/10`, and returns it.
    pub fn wait_for_link_local(&self) -> Result<std::net::Ipv6Addr> {
        crate::wait_for("the port has a link-local address", || {
            let addresses = self.node.proc_net("if_inet6")?;
            Ok(addresses.lines().find_map(|row| {
                let columns = row
                    .split_whitespace()
                    .map_while(|column| u128::from_str_radix(column, 16).ok());
                let [address, index, _, _, flags, ..] = columns.collect::<Vec<_>>()[..] else {
                    return None;
                };
                let usable =
                    index == self.index.into() && flags & u128::from(libc::IFA_F_TENTATIVE) == 0;
                Some(std::net::Ipv6Addr::from(address))
                    .filter(|address| usable && address.is_unicast_link_local())
            }))
        })
    }

    pub fn wait_for_carrier(&self) -> Result<()> {
        wait_until("the port has its carrier", || {
            Ok(self.state()?.is_running())
        })
    }

    /// A veth takes its peer's redirects only once GRO was switched on while it was up. And what
    /// it sends must be as on a wire, since XDP sees nothing else: whole frames, with their
    /// checksums finished and their VLAN tags inside.
    fn take_redirects(&self) -> Result<()> {
        let device = self.ethtool()?;
        device.set_feature(Feature::Tso, false)?;
        device.set_feature(Feature::TxChecksum, false)?;
        device.set_feature(Feature::TxVlan, false)?;
        Ok(device.set_feature(Feature::Gro, true)?)
    }

    fn change(&self, attribute: LinkAttribute) -> Result<()> {
        (self.node).request(&SetLink(request::link(self.index, [attribute])), 0)
    }

    fn address_request(
        &self,
        kind: fn(AddressMessage) -> RouteNetlinkMessage,
        text: &str,
        flags: u16,
    ) -> Result<()> {
        let address: IpNet = text
            .parse()
            .with_context(|| format!("{text} is not an address with a length"))?;
        let mut message = AddressMessage::default();
        message.header.family = linux::Family::of(address.addr()).into();
        message.header.prefix_len = address.prefix_len();
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.index;
        message.attributes = vec![
            AddressAttribute::Local(address.addr()),
            AddressAttribute::Address(address.addr()),
        ];
        self.node
            .request(&kind(message), flags)
            .with_context(|| format!("address {text} in {}", self.node.name()))
    }
}
