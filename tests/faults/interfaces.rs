//! Ports that change under the router. alice's traffic to bob must not notice what befalls carol's.

use std::net::IpAddr;

use lab::{Family, Node, PATIENCE, Pace, Port, Result, Ripwire, Stream, Veth, reaches, wait_until};
use linux::ethtool::Queues;

use super::Traffic;
use crate::support::{Line, config, in_both_engines, require, start, wait_for_fast_path};

in_both_engines!(
    a_port_flaps_and_is_renamed,
    a_port_comes_late_and_is_deleted_and_made_again,
    a_port_changes_its_mac_mtu_and_address,
    a_port_changes_its_number_of_queues,
);

/// A [`Line`] whose router also has the optional port `south`, for network 3 and carol.
struct Fork {
    ripwire: Ripwire,
    net: Line,
    carol: Node,
    engine: String,
}

impl Fork {
    fn without_south(engine: &str) -> Result<Self> {
        let net = Line::new()?;
        let ripwire = start(
            &net.router,
            &(config(engine, &["west", "east", "south"]) + "optional = true\n"),
        )?;
        net.wait_for_fast_path()?;
        Ok(Self {
            ripwire,
            carol: net.lab.host("carol")?,
            net,
            engine: engine.into(),
        })
    }

    fn new(engine: &str, veth: Veth) -> Result<(Self, Port)> {
        let fork = Self::without_south(engine)?;
        let south = fork.plug_in_carol(veth)?;
        Ok((fork, south))
    }

    fn plug_in_carol(&self, veth: Veth) -> Result<Port> {
        let (south, _) = veth.attach_host(3, (&self.net.router, "south"), &self.carol)?;
        self.wait_until_south_is_served()?;
        Ok(south)
    }

    /// In both directions, and by the engine itself.
    fn wait_until_south_is_served(&self) -> Result<()> {
        let Line { alice, router, .. } = &self.net;
        wait_for_fast_path(alice, router, &self.carol, carol)?;
        wait_for_fast_path(&self.carol, router, alice, Line::alice)?;
        let _stream = Stream::start(&self.carol, alice, Line::alice(Family::V4))?;
        let before = self.forwarded_from_south()?;
        wait_until("the engine serves south", || {
            Ok(self.forwarded_from_south()? > before)
        })
    }

    fn forwarded_from_south(&self) -> Result<u64> {
        let counters = self.ripwire.json("show counters")?;
        let south = counters["ports"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|port| port["name"] == "south");
        let who = if self.engine == "afxdp" {
            "workers"
        } else {
            "program"
        };
        Ok(south
            .and_then(|port| port[who]["forwarded"].as_u64())
            .unwrap_or(0))
    }

    fn bystanders(&self) -> Result<Traffic> {
        Traffic::start(&self.net.alice, &self.net.bob, Line::bob)
    }

    fn to_carol(&self) -> Result<Traffic> {
        Traffic::start(&self.net.alice, &self.carol, carol)
    }
}

fn carol(family: Family) -> IpAddr {
    family.address(3, 2)
}

fn a_port_flaps_and_is_renamed(engine: &str) -> Result<()> {
    require!();
    let (fork, south) = Fork::new(engine, Veth::default())?;
    let bystanders = fork.bystanders()?;

    for flapping in [&south, &fork.carol.port("eth0")?] {
        for _ in 0..5 {
            flapping.set_up(false)?;
            flapping.set_up(true)?;
        }
        for family in Family::BOTH {
            fork.carol
                .add_route(family.everything(), family.address(3, 1))?;
        }
        fork.wait_until_south_is_served()?;
    }

    let rename = |name| {
        south
            .set_up(false)
            .and_then(|()| south.rename(name))
            .and_then(|()| south.set_up(true))
    };
    rename("elsewhere")?;
    wait_until("the port is let go", || {
        Ok(south.state()?.xdp_program.is_none())
    })?;
    fork.to_carol()?
        .loses_nothing("a port that is no longer ripwire's")?;
    rename("south")?;
    fork.wait_until_south_is_served()?;

    bystanders.loses_nothing("flaps and renames of another port")
}

fn a_port_comes_late_and_is_deleted_and_made_again(engine: &str) -> Result<()> {
    require!();
    let fork = Fork::without_south(engine)?;
    let bystanders = fork.bystanders()?;

    let south = fork.plug_in_carol(Veth::default())?;
    let _towards_the_doomed_port = fork.to_carol()?;
    south.delete()?;
    bystanders.flows()?;
    fork.plug_in_carol(Veth::default())?;

    bystanders.loses_nothing("another port made, deleted and made again")
}

fn a_port_changes_its_mac_mtu_and_address(engine: &str) -> Result<()> {
    require!();
    let (fork, south) = Fork::new(engine, Veth::default())?;
    let Line { alice, router, .. } = &fork.net;
    let (bystanders, to_carol) = (fork.bystanders()?, fork.to_carol()?);

    let mac = [2, 0, 0, 0, 3, 1];
    south.set_mac(mac)?;
    let is_udp_in_ipv4 = |frame: &[u8]| frame[12..14] == [8, 0] && frame[23] == 17;
    wait_for_fast_path(alice, router, &fork.carol, carol)?;
    lab::Tap::open(&fork.carol.port("eth0")?)?
        .wait_for(|frame| is_udp_in_ipv4(frame) && frame[6..12] == mac)?;

    // Linux tells the sender of the smaller MTU, and from then on its datagrams arrive in fragments.
    south.set_mtu(1300)?;
    for family in Family::BOTH {
        let large = Stream::paced(
            alice,
            &fork.carol,
            carol(family),
            Pace {
                payload: 1400,
                ..Pace::default()
            },
        )?;
        let reassembled = if family == Family::V4 {
            "IpReasmOKs"
        } else {
            "Ip6ReasmOKs"
        };
        wait_until("fragments arrive", || {
            Ok(fork.carol.counter(reassembled)? > 0)
        })?;
        large.wait_for(10)?;
    }
    south.set_mtu(1500)?;

    // A new address is the router's own at once, although a route led through it before.
    for family in Family::BOTH {
        fork.carol.port("eth0")?.add_address(family.on_link(3, 7))?;
        assert!(reaches(alice, &fork.carol, family.address(3, 7), PATIENCE)?);
        south.add_address(family.on_link(3, 7))?;
        lab::wait_until_reaches(alice, router, family.address(3, 7))?;
        south.delete_address(family.on_link(3, 7))?;
        lab::wait_until_reaches(alice, &fork.carol, family.address(3, 7))?;
    }

    to_carol.loses_nothing("a new MAC address, MTU and IP address of the egress port")?;
    bystanders.loses_nothing("the same of another port")
}

fn a_port_changes_its_number_of_queues(engine: &str) -> Result<()> {
    require!();
    let fork = Fork::without_south(engine)?;
    // It gets its name, and so ripwire's attention, once it is down to one queue.
    let veth = Veth {
        queues: 4,
        ..Veth::default()
    };
    let (south, far) = veth.attach_host(3, (&fork.net.router, "spare"), &fork.carol)?;
    let set_queues = |port: &Port, rx, tx| -> Result<()> {
        Ok(port.ethtool()?.set_channels(Queues {
            rx,
            tx,
            combined: 0,
        })?)
    };
    set_queues(&far, 4, 1)?;
    set_queues(&south, 1, 4)?;
    south.set_up(false)?;
    south.rename("south")?;
    south.set_up(true)?;
    fork.wait_until_south_is_served()?;
    let bystanders = fork.bystanders()?;

    set_queues(&south, 4, 4)?;
    set_queues(&far, 4, 4)?;

    let spread = Pace {
        flows: 64,
        ..Pace::default()
    };
    let stream = Stream::paced(
        &fork.carol,
        &fork.net.alice,
        Line::alice(Family::V4),
        spread,
    )?;
    wait_until("the engine serves every queue", || {
        let (sent, forwarded) = (stream.sent(), fork.forwarded_from_south()?);
        stream.wait_for(256)?;
        Ok((fork.forwarded_from_south()? - forwarded) * 100 >= (stream.sent() - sent) * 85)
    })?;
    assert_eq!(stream.finish()?.lost, 0);
    bystanders.loses_nothing("more queues on another port")
}
