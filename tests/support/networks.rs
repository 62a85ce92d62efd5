//! The networks that most tests stand on, numbered as [`Family`] does it.

use std::net::IpAddr;

use lab::{Family, Lab, Node, Pace, Port, Result, Ripwire, Stream, Veth, wait_until};

use super::{config, new_lab, start};

/// ```text
/// alice ──network 1── west [router] east ──network 2── bob
/// ```
/// The router is host 1 of each network. The others are host 2, on their `eth0`.
pub struct Line {
    pub lab: Lab,
    pub alice: Node,
    pub router: Node,
    pub bob: Node,
    pub west: Port,
    pub east: Port,
}

impl Line {
    pub fn new() -> Result<Self> {
        Self::of(Veth::default())
    }

    pub fn of(veth: Veth) -> Result<Self> {
        let lab = new_lab()?;
        let (alice, router, bob) = (lab.host("alice")?, lab.router("router")?, lab.host("bob")?);
        let (west, _) = veth.attach_host(1, (&router, "west"), &alice)?;
        let (east, _) = veth.attach_host(2, (&router, "east"), &bob)?;
        Ok(Self {
            lab,
            alice,
            router,
            bob,
            west,
            east,
        })
    }

    /// `west` is a bridge, with alice on its port `member`.
    pub fn bridged() -> Result<Self> {
        let mut net = Self::new()?;
        let member = net.west.clone();
        member.set_up(false)?;
        member.rename("member")?;
        net.router.exec("ip address flush dev member")?;
        net.router
            .exec("ip link add west up address 02:00:00:00:01:01 type bridge")?;
        net.router.exec("ip link set member up master west")?;
        net.west = net.router.port("west")?;
        for family in Family::BOTH {
            net.west.add_address(family.on_link(1, 1))?;
        }
        net.west.wait_for_link_local()?;
        Ok(net)
    }

    /// Starts ripwire on both ports, and waits until it carries alice's packets to bob.
    pub fn start(&self, engine: &str) -> Result<Ripwire> {
        let ripwire = start(&self.router, &config(engine, &["west", "east"]))?;
        self.wait_for_fast_path()?;
        Ok(ripwire)
    }

    pub fn wait_for_fast_path(&self) -> Result<()> {
        wait_for_fast_path(&self.alice, &self.router, &self.bob, Self::bob)
    }

    pub fn alice(family: Family) -> IpAddr {
        family.address(1, 2)
    }

    pub fn bob(family: Family) -> IpAddr {
        family.address(2, 2)
    }
}

/// ```text
/// alice ──network 1── west [router] east ──network 2── west [peer] east ──network 3── bob
/// ```
/// The router is host 1 of its networks, and the peer host 2 of network 2 and host 1 of network 3.
/// Only the hosts have routes.
pub struct Chain {
    pub alice: Node,
    pub router: Node,
    pub peer: Node,
    pub bob: Node,
}

impl Chain {
    pub fn new() -> Result<Self> {
        let lab = new_lab()?;
        let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
        let (router, peer) = (lab.router("router")?, lab.router("peer")?);
        lab::attach_host(1, (&router, "west"), &alice)?;
        lab::join(2, (&router, "east"), (&peer, "west"))?;
        lab::attach_host(3, (&peer, "east"), &bob)?;
        Ok(Self {
            alice,
            router,
            peer,
            bob,
        })
    }

    /// Waits until alice's packets reach bob without Linux in the router forwarding them.
    pub fn wait_for_fast_path(&self) -> Result<()> {
        wait_for_fast_path(&self.alice, &self.router, &self.bob, Self::bob)
    }

    pub fn bob(family: Family) -> IpAddr {
        family.address(3, 2)
    }
}

/// Waits, for each family, until a run of packets crosses `router` and Linux forwards none of them.
pub fn wait_for_fast_path(
    from: &Node,
    router: &Node,
    to: &Node,
    address: impl Fn(Family) -> IpAddr,
) -> Result<()> {
    for (family, counter) in Family::BOTH
        .into_iter()
        .zip(["IpForwDatagrams", "Ip6OutForwDatagrams"])
    {
        let stream = Stream::paced(
            from,
            to,
            address(family),
            Pace {
                flows: 8,
                ..Pace::default()
            },
        )?;
        wait_until(
            &format!("{family} takes the fast path in {}", router.name()),
            || {
                let before = router.counter(counter)?;
                stream.wait_for(16)?;
                Ok(router.counter(counter)? == before)
            },
        )?;
    }
    Ok(())
}

/// A host on VLAN `id`, which is also its network's number, of the link from `port` to `trunk`.
pub fn host_on_vlan(router: &Node, port: &str, trunk: &Node, id: u8) -> Result<Node> {
    let (host, name) = (
        router.lab().host(&format!("vlan{id}"))?,
        format!("{port}.{id}"),
    );
    router.exec(&format!(
        "ip link add link {port} name {name} up type vlan id {id}"
    ))?;
    trunk.exec(&format!(
        "ip link add link eth0 name vlan type vlan id {id}"
    ))?;
    let index = trunk.port("vlan")?.index();
    let far = trunk.run(|| host.take_card(index, "eth0"))?;
    far.set_up(true)?;
    for family in Family::BOTH {
        router.port(&name)?.add_address(family.on_link(id, 1))?;
        far.add_address(family.on_link(id, 2))?;
        host.add_route(family.everything(), family.address(id, 1))?;
    }
    Ok(host)
}
