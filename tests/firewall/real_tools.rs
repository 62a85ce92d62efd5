//! Bulk traffic through the firewalls that ordinary routers have.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Node, PATIENCE, Result, Ripwire, Tap, wait_until};

use super::rig::{ACCELERATE, line_config};
use crate::support::{Line, require, start};

/// An open port of bob's.
const OUTSIDE_PORT: u16 = 443;
/// A port of alice's that no rule opens.
const CLOSED_PORT: u16 = 81;

#[test]
fn ufw() -> Result<()> {
    carries_what_it_allows(Firewall::Ufw)
}

#[test]
fn firewalld() -> Result<()> {
    carries_what_it_allows(Firewall::Firewalld)
}

#[test]
fn docker() -> Result<()> {
    carries_what_it_allows(Firewall::Docker)
}

#[test]
fn libvirt() -> Result<()> {
    carries_what_it_allows(Firewall::Libvirt)
}

#[test]
fn home_gateway() -> Result<()> {
    carries_what_it_allows(Firewall::HomeGateway)
}

/// Linux alone goes first, and shows that what is expected of the engines is its own result.
fn carries_what_it_allows(firewall: Firewall) -> Result<()> {
    for program in firewall.programs() {
        require!(program);
    }
    let net = Line::new()?;
    firewall.install(&net.router, "west", "east")?;
    traffic(&net, firewall, None).context("with Linux alone")?;
    for engine in ["xdp", "afxdp"] {
        let mut ripwire = start(&net.router, &line_config(engine, ACCELERATE))?;
        traffic(&net, firewall, Some((&ripwire, engine)))
            .with_context(|| format!("with the engine {engine}"))?;
        ripwire.stop()?;
    }
    Ok(())
}

/// A way from a client to a server.
#[derive(Clone, Copy)]
struct Way<'a> {
    client: &'a Node,
    client_address: IpAddr,
    /// What the client connects to.
    target: SocketAddr,
    server: &'a Node,
    server_address: SocketAddr,
    /// Whom the server sees.
    seen_as: IpAddr,
}

fn traffic(net: &Line, firewall: Firewall, engine: Option<(&Ripwire, &str)>) -> Result<()> {
    let by_engine = || match engine {
        Some((ripwire, engine)) => anyhow::Ok(ripwire.counted("forwarded")?.by(engine)),
        None => Ok(0),
    };
    let taps = [
        Tap::open(&net.alice.port("eth0")?)?,
        Tap::open(&net.bob.port("eth0")?)?,
    ];
    let mut conversations = Vec::new();
    for family in Family::BOTH {
        let (alice, own, bob) = (Line::alice(family), family.address(2, 1), Line::bob(family));
        let outward = Way {
            client: &net.alice,
            client_address: alice,
            target: (bob, OUTSIDE_PORT).into(),
            server: &net.bob,
            server_address: (bob, OUTSIDE_PORT).into(),
            seen_as: if firewall.masquerades(family) {
                own
            } else {
                alice
            },
        };
        let inward = Way {
            client: &net.bob,
            client_address: bob,
            target: (own, Firewall::PUBLISHED_PORT).into(),
            server: &net.alice,
            server_address: (alice, Firewall::SERVICE_PORT).into(),
            seen_as: bob,
        };
        for way in [outward, inward] {
            conversations.push((format!("TCP to {}", way.target), way.tcp()?));
            conversations.push((format!("UDP to {}", way.target), way.udp()?));
        }
    }
    let mut intruders = Vec::new();
    for family in Family::BOTH {
        let (alice, bob) = (Line::alice(family), Line::bob(family));
        intruders.push(Intruder::new(
            &net.alice,
            alice,
            (bob, Firewall::BLOCKED_PORT).into(),
        )?);
        intruders.push(Intruder::new(&net.bob, bob, (alice, CLOSED_PORT).into())?);
    }

    // The intruders keep knocking, so that the fast path has every chance to learn them wrongly.
    let mut slow = Vec::new();
    let all_fast = wait_until("Linux forwards none of the traffic", || {
        intruders.iter().try_for_each(Intruder::knock)?;
        slow.clear();
        let counted = by_engine()?;
        for (name, conversation) in &mut conversations {
            let before = net.router.forwarded_by_linux()?;
            conversation().with_context(|| name.clone())?;
            if net.router.forwarded_by_linux()? != before {
                slow.push(name.clone());
            }
        }
        taps.iter().try_for_each(has_no_intruder)?;
        Ok(engine.is_none() || slow.is_empty() && by_engine()? > counted)
    });
    all_fast.with_context(|| format!("Linux still forwards {slow:?}"))?;
    ensure!(
        engine.is_some() || slow.len() == conversations.len(),
        "Linux forwards only {slow:?}"
    );

    intruders.iter().try_for_each(Intruder::knock)?;
    (conversations.iter_mut()).try_for_each(|(_, conversation)| conversation())?;
    taps.iter().try_for_each(has_no_intruder)
}

/// Sends a run of data each way, and checks what arrives.
type Conversation = Box<dyn FnMut() -> Result<()>>;

impl Way<'_> {
    fn tcp(self) -> Result<Conversation> {
        let listener = self
            .server
            .run(|| Ok(TcpListener::bind(self.server_address)?))?;
        let client =
            (self.client).run(|| Ok(TcpStream::connect_timeout(&self.target, PATIENCE)?))?;
        let (server, peer) = listener.accept()?;
        ensure!(peer.ip() == self.seen_as, "the server sees {peer}");
        for end in [&client, &server] {
            end.set_read_timeout(Some(PATIENCE))?;
            end.set_nodelay(true)?;
        }
        let mut random = fastrand::Rng::with_seed(1);
        Ok(Box::new(move || {
            // Each piece fits the sockets' buffers.
            let (mut sent, mut received) = ([0; 8 << 10], [0; 8 << 10]);
            for (mut from, mut to) in [(&client, &server), (&server, &client)].repeat(8) {
                random.fill(&mut sent);
                from.write_all(&sent)?;
                to.read_exact(&mut received)?;
                ensure!(received == sent, "other bytes arrived");
            }
            Ok(())
        }))
    }

    fn udp(self) -> Result<Conversation> {
        let server = self
            .server
            .run(|| Ok(UdpSocket::bind(self.server_address)?))?;
        let client = (self.client).run(|| Ok(UdpSocket::bind((self.client_address, 0))?))?;
        let (target, seen_as) = (self.target, self.seen_as);
        for end in [&client, &server] {
            end.set_read_timeout(Some(PATIENCE))?;
        }
        let (mut random, mut first_peer) = (fastrand::Rng::with_seed(1), None);
        Ok(Box::new(move || {
            let (mut sent, mut received) = ([0; 1000], [0; 1001]);
            for _ in 0..20 {
                random.fill(&mut sent);
                client.send_to(&sent, target)?;
                let (length, peer) = server.recv_from(&mut received)?;
                // Linux chose the port, for the first datagram.
                let same_port = *first_peer.get_or_insert(peer) == peer;
                ensure!(peer.ip() == seen_as && same_port, "the server sees {peer}");
                server.send_to(&received[..length], peer)?;
                let (length, peer) = client.recv_from(&mut received)?;
                ensure!(peer == target, "the client sees {peer}");
                ensure!(received[..length] == sent, "other bytes arrived");
            }
            Ok(())
        }))
    }
}

/// Tries a way that the firewall blocks.
struct Intruder<'a> {
    node: &'a Node,
    socket: UdpSocket,
    target: SocketAddr,
}

impl<'a> Intruder<'a> {
    fn new(node: &'a Node, address: IpAddr, target: SocketAddr) -> Result<Self> {
        let socket = node.run(|| Ok(UdpSocket::bind((address, 0))?))?;
        Ok(Self {
            node,
            socket,
            target,
        })
    }

    fn knock(&self) -> Result<()> {
        for _ in 0..20 {
            self.socket.send_to(b"knock", self.target)?;
        }
        // The SYN is sent at once, and the taps see whether it arrives.
        let wait = Duration::from_millis(1);
        let outcome = (self.node).run(|| Ok(TcpStream::connect_timeout(&self.target, wait)))?;
        let error = outcome.err().context("a blocked connection was made")?;
        ensure!(error.kind() != ErrorKind::NetworkUnreachable, "{error}");
        Ok(())
    }
}

/// Goes through the frames that have reached a host.
fn has_no_intruder(tap: &Tap) -> Result<()> {
    while let Some(frame) = tap.try_receive()? {
        let (protocol, port) = match frame[12..14] {
            [8, 0] => (frame[23], &frame[36..]),
            [0x86, 0xdd] => (frame[20], &frame[56..]),
            _ => continue,
        };
        let port = u16::from_be_bytes([port[0], port[1]]);
        let blocked = [Firewall::BLOCKED_PORT, CLOSED_PORT].contains(&port);
        ensure!(
            !(blocked && matches!(protocol, 6 | 17)),
            "protocol {protocol} got through to port {port}"
        );
    }
    Ok(())
}
