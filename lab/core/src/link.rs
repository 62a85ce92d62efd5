//! Veth links, and the ports at their ends.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use ipnet::IpNet;
use linux::ethtool::{Device, Feature};
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_EXCL};
use linux::netlink::{Link, Raw, Socket};

use crate::route::family_of;
use crate::{Node, wait_until};

pub type Mac = [u8; 6];

/// A node, and the name of a port in it.
pub type End<'a> = (&'a Node, &'a str);

const VETH_INFO_PEER: u16 = 1;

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
        let create = self.describe(one).nested(libc::IFLA_LINKINFO, |info| {
            info.text(libc::IFLA_INFO_KIND, "veth")
                .nested(libc::IFLA_INFO_DATA, |data| {
                    data.attribute(VETH_INFO_PEER, &bytes_of(&self.describe(other)))
                })
        });
        (one.0.request(&create, NLM_F_CREATE | NLM_F_EXCL))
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

    fn describe(self, (node, name): End) -> Raw {
        // Linux puts off a veth's carrier events for up to a second if both ends have one index.
        static NEXT_INDEX: AtomicU32 = AtomicU32::new(100);
        link_request(
            libc::RTM_NEWLINK,
            NEXT_INDEX.fetch_add(1, Ordering::Relaxed),
            0,
            0,
        )
        .text(libc::IFLA_IFNAME, name)
        .u32(
            libc::IFLA_NET_NS_FD,
            node.namespace().as_raw_fd().cast_unsigned(),
        )
        .u32(libc::IFLA_MTU, self.mtu)
        .u32(libc::IFLA_NUM_RX_QUEUES, self.queues)
        .u32(libc::IFLA_NUM_TX_QUEUES, self.queues)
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
        let request = link_request(libc::RTM_SETLINK, index, 0, 0)
            .u32(
                libc::IFLA_NET_NS_FD,
                self.namespace().as_raw_fd().cast_unsigned(),
            )
            .text(libc::IFLA_IFNAME, name);
        Socket::route()?.request(&request, 0)?;
        self.port(name)
    }

    /// A routing socket in the node.
    pub fn netlink(&self) -> Result<Socket> {
        self.run(|| Ok(Socket::route()?))
    }

    pub(crate) fn request(&self, request: &Raw, flags: u16) -> Result<()> {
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
        let request = link_request(libc::RTM_GETLINK, self.index, 0, 0);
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
        let flag = libc::IFF_UP.cast_unsigned();
        self.node.request(
            &link_request(
                libc::RTM_SETLINK,
                self.index,
                if up { flag } else { 0 },
                flag,
            ),
            0,
        )
    }

    pub fn set_mac(&self, mac: Mac) -> Result<()> {
        self.change(|link| link.attribute(libc::IFLA_ADDRESS, &mac))
    }

    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        self.change(|link| link.u32(libc::IFLA_MTU, mtu))
    }

    /// Before Linux 6.2 the port must be down.
    pub fn rename(&self, name: &str) -> Result<()> {
        self.change(|link| link.text(libc::IFLA_IFNAME, name))
    }

    /// A veth takes its peer with it.
    pub fn delete(&self) -> Result<()> {
        self.node
            .request(&link_request(libc::RTM_DELLINK, self.index, 0, 0), 0)
    }

    /// Takes an address with its prefix length, such as `10.0.1.1/24`.
    pub fn add_address(&self, address: impl ToString) -> Result<()> {
        self.address_request(
            libc::RTM_NEWADDR,
            &address.to_string(),
            NLM_F_CREATE | NLM_F_EXCL,
        )
    }

    pub fn delete_address(&self, address: impl ToString) -> Result<()> {
        self.address_request(libc::RTM_DELADDR, &address.to_string(), 0)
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

    fn change(&self, attributes: impl FnOnce(Raw) -> Raw) -> Result<()> {
        self.node.request(
            &attributes(link_request(libc::RTM_SETLINK, self.index, 0, 0)),
            0,
        )
    }

    fn address_request(&self, kind: u16, text: &str, flags: u16) -> Result<()> {
        let address: IpNet = text
            .parse()
            .with_context(|| format!("{text} is not an address with a length"))?;
        let head = [
            family_of(address),
            address.prefix_len(),
            libc::IFA_F_NODAD as u8,
            0,
        ];
        let request = Raw::new(kind, [head, self.index.to_ne_bytes()].as_flattened())
            .address(libc::IFA_LOCAL, address.addr())
            .address(libc::IFA_ADDRESS, address.addr());
        self.node
            .request(&request, flags)
            .with_context(|| format!("address {text} in {}", self.node.name()))
    }
}

fn link_request(kind: u16, index: u32, flags: u32, changed_flags: u32) -> Raw {
    Raw::new(
        kind,
        [0, index, flags, changed_flags]
            .map(u32::to_ne_bytes)
            .as_flattened(),
    )
}

fn bytes_of(message: &impl linux::netlink::packet::NetlinkSerializable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}
