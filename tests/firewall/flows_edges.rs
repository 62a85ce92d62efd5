//! Connections whose circumstances change under the fast path, and unusual ones.

use std::io::{Read, Write};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use lab::{Family, Firewall, PATIENCE, Result, Tap, Veth, attach_host, wait_for, wait_until};
use linux::conntrack::{self, Entry};
use linux::netlink::{NETFILTER, Socket};

use super::flows_rig::{Conversation, Gateway, Tcp, Udp, rules};
use super::rig::{ACCELERATE, line_config, settled};
use crate::support::{Line, in_both_engines, require, start};

in_both_engines!(
    jumbo_frames_are_translated,
    a_tuple_that_is_used_again_gets_its_new_translation
);

fn jumbo_frames_are_translated(engine: &str) -> Result<()> {
    require!("nft");
    let net = Line::of(Veth {
        mtu: 9000,
        ..Veth::default()
    })?;
    Firewall::nft(&net.router, &rules())?;
    let gateway = Gateway::on(net, engine)?;
    let mut random = fastrand::Rng::with_seed(14);
    for family in Family::BOTH {
        let udp: Udp = gateway.outbound(family)?;
        gateway.accelerate(|| {
            for (from, to) in [(&udp.client, &udp.server), (&udp.server, &udp.client)] {
                for length in [0, 3460, 3790, 7630, 8952] {
                    let (mut sent, mut received) = (vec![0; length], [0; 9000]);
                    random.fill(&mut sent);
                    from.send(&sent)?;
                    let arrived = to.recv(&mut received)?;
                    assert!(received[..arrived] == sent, "{length} bytes in {family}");
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn a_tuple_that_is_used_again_gets_its_new_translation(engine: &str) -> Result<()> {
    require!("nft");
    let gateway = Gateway::start(engine)?;
    let Gateway { net, .. } = &gateway;
    let client = net.alice.run(|| Ok(UdpSocket::bind("10.0.1.2:0")?))?;
    let server = net.bob.run(|| Ok(UdpSocket::bind("10.0.2.2:0")?))?;
    server.set_read_timeout(Some(Duration::from_millis(100)))?;
    let arrives_from = |source: &str| {
        client.send_to(b"?", server.local_addr()?)?;
        ensure!(server.recv_from(&mut [0])?.1.ip().to_string() == source);
        Ok(())
    };
    gateway.accelerate(|| arrives_from("10.0.2.1"))?;

    // Linux deletes the connections that were masqueraded as an address that has gone.
    net.east.delete_address("10.0.2.1/24")?;
    net.east.add_address("10.0.2.7/24")?;
    gateway.accelerate(|| arrives_from("10.0.2.7"))
}

/// Such a packet is dropped before the postrouting hook, where Linux would end its connection.
#[test]
fn a_masqueraded_flow_does_not_move_to_an_egress_that_was_forbidden() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
    let carol = net.lab.host("carol")?;
    let (north, wire) = attach_host(3, (&net.router, "north"), &carol)?;
    north.set_neighbours([(Family::V4.address(3, 2), wire.mac()?)])?;
    net.bob.own("10.0.9.9/32")?;
    carol.own("10.0.9.9/32")?;
    net.router.add_route("10.0.9.9/32", "10.0.2.2")?;
    let forbid = "add rule inet t first oifname north drop";
    Firewall::nft(&net.router, &format!("{}\n{forbid}", rules()))?;
    let config = line_config("xdp", ACCELERATE) + "\n[[interface]]\nname = \"north\"\n";
    let ripwire = start(&net.router, &config)?;
    let gateway = Gateway { net, ripwire };
    let Gateway { net, ripwire } = &gateway;
    let udp = Udp::open(&net.alice, &net.bob, "10.0.9.9:7000".parse()?, None)?;
    gateway.accelerate(|| udp.exchange())?;

    net.router.add_route("10.0.9.9/32", "10.0.3.2")?;
    gateway.wait_for_cause("drops it", || Ok(udp.client.send(b"?").map(drop)?))?;
    Firewall::nft(&net.router, "flush chain inet t first")?;
    settled(ripwire)?;
    // The flows' thread has had the new rules for a round once it has answered twice.
    ripwire.json("show flows")?;
    ripwire.json("show flows")?;

    let server = carol.run(|| Ok(UdpSocket::bind("10.0.9.9:7000")?))?;
    server.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (_, source) = wait_for("a datagram takes the new way", || {
        udp.client.send(b"?")?;
        Ok(server.recv_from(&mut [0]).ok())
    })?;
    assert_eq!(source.ip(), Family::V4.address(3, 1));
    Ok(())
}

/// Linux goes by an entry's status, and not by how its tuples differ.
#[test]
fn an_entry_without_nat_is_not_translated() -> Result<()> {
    require!("nft", "conntrack");
    let gateway = Gateway::start("xdp")?;
    let Gateway { net, .. } = &gateway;
    Firewall::nft(&net.router, "flush chain inet t out")?;
    gateway.conntrack(
        "-I -p udp -s 10.0.1.2 -d 10.0.2.2 --sport 5000 --dport 6000 -r 10.0.2.2 -q 10.0.2.1 \
         --reply-port-src 6000 --reply-port-dst 5001 -t 30 -u SEEN_REPLY",
    )?;
    let own: SocketAddr = "10.0.1.2:5000".parse()?;
    let client = net.alice.run(|| Ok(UdpSocket::bind(own)?))?;
    let server = net.bob.run(|| Ok(UdpSocket::bind("10.0.2.2:6000")?))?;
    server.set_read_timeout(Some(PATIENCE))?;
    let send = || {
        client.send_to(b"?", server.local_addr()?)?;
        assert_eq!(server.recv_from(&mut [0])?.1, own);
        Ok(())
    };
    gateway.wait_for_cause("without NAT", send).map(drop)
}

/// What conntrack knows of a TCP connection.
fn entry(gateway: &Gateway, ends: [SocketAddr; 2]) -> Result<Entry> {
    let request = conntrack::get(conntrack::Tuple {
        protocol: Tcp::PROTOCOL,
        ends,
    });
    let ask = || Ok(Socket::open(NETFILTER)?.get(&request, Entry::parse)?);
    gateway.net.router.run(ask)?.context("no entry")
}

/// Whether conntrack would hold a reset against an acknowledgement that it has seen.
fn knows_an_acknowledgement(gateway: &Gateway, ends: [SocketAddr; 2]) -> Result<bool> {
    let flags = entry(gateway, ends)?.tcp.context("not TCP")?.flags;
    Ok((flags[0] | flags[1]) & conntrack::Tcp::LAST_ACK_KNOWN != 0)
}

/// Little data, and in one direction, leaves conntrack's windows good enough for it to follow again. So does a
/// transfer whose sequence numbers come round.
fn push(tcp: &Tcp) -> Result<()> {
    (&tcp.client).write_all(b"?")?;
    Ok((&tcp.server).read_exact(&mut [0])?)
}

/// No miss tells of the packets that Linux sees while the fast path is off.
fn let_linux_see_an_acknowledgement(gateway: &Gateway, tcp: &Tcp) -> Result<()> {
    gateway.switch_fast_path("off")?;
    wait_until("Linux has seen an acknowledgement", || {
        push(tcp)?;
        knows_an_acknowledgement(gateway, tcp.ends()?[0])
    })?;
    gateway.switch_fast_path("on")
}

fn long_accelerated(gateway: &Gateway) -> Result<Tcp> {
    let tcp: Tcp = gateway.outbound(Family::V4)?;
    gateway.accelerate(|| push(&tcp))?;
    let admitted = Instant::now();
    wait_until("the first visits are over", || {
        Ok(admitted.elapsed() > Duration::from_millis(1200))
    })?;
    Ok(tcp)
}

/// 2 GiB later it would drop a reset.
#[test]
fn conntrack_forgets_an_acknowledgement_that_it_saw_unnoticed() -> Result<()> {
    require!("nft");
    let gateway = Gateway::start("xdp")?;
    let tcp = long_accelerated(&gateway)?;
    let_linux_see_an_acknowledgement(&gateway, &tcp)?;
    wait_until("conntrack has forgotten it", || {
        Ok(!knows_an_acknowledgement(&gateway, tcp.ends()?[0])?)
    })
}

/// Conntrack keeps a connection whose reset it cannot check exactly, but for 5 minutes only.
#[test]
fn a_reset_connection_does_not_get_its_long_timeout_back() -> Result<()> {
    require!("nft");
    let gateway = Gateway::start("xdp")?;
    let tcp = long_accelerated(&gateway)?;
    let [ends, _] = tcp.ends()?;
    let_linux_see_an_acknowledgement(&gateway, &tcp)?;
    gateway.accelerate(|| push(&tcp))?;
    rustix::net::sockopt::set_socket_linger(&tcp.client, Some(Duration::ZERO))?;
    drop(tcp.client);
    ensure!((&tcp.server).read(&mut [0]).is_err(), "the reset was lost");

    // The visit that clears the flag would also write the timeout.
    let is_closed = |it: Entry| {
        it.tcp
            .is_some_and(|it| it.state != conntrack::Tcp::ESTABLISHED)
    };
    wait_until("it has been visited", || {
        Ok(is_closed(entry(&gateway, ends)?) || !knows_an_acknowledgement(&gateway, ends)?)
    })?;
    let entry = entry(&gateway, ends)?;
    ensure!(entry.timeout <= 300, "{entry:?}");
    Ok(())
}

#[test]
fn a_connection_holds_only_for_its_own_ingress() -> Result<()> {
    require!("nft");
    let gateway = Gateway::start("xdp")?;
    let Gateway { net, .. } = &gateway;
    let guard = "add rule inet t first iifname east ip saddr 10.0.1.0/24 drop";
    Firewall::nft(&net.router, guard)?;
    for interface in ["all", "east"] {
        (net.router).sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
    }
    let udp: Udp = gateway.outbound(Family::V4)?;
    let bob = net.bob.port("eth0")?;
    gateway.accelerate(|| udp.exchange())?;

    let [[client, server], _] = udp.ends()?;
    let mut frame = Vec::new();
    etherparse::PacketBuilder::ethernet2(bob.mac()?, net.east.mac()?)
        .ipv4([10, 0, 1, 2], [10, 0, 2, 2], 9)
        .udp(client.port(), server.port())
        .write(&mut frame, b"!")?;
    let wire = Tap::open(&bob)?;
    gateway.wait_for_cause("drops it", || wire.send(&frame))?;
    let mut first = [0];
    udp.client.send(b"?")?;
    udp.server.recv(&mut first)?;
    assert_eq!(&first, b"?");
    gateway.accelerate(|| udp.exchange())
}

/// The thread takes in conntrack's events whenever it answers `show flows`.
#[test]
fn slow_judgements_do_not_keep_events_waiting() -> Result<()> {
    require!("nft");
    const FLOWS: usize = 200;
    let gateway = Gateway::start("xdp")?;
    let flows = (0..FLOWS).map(|_| gateway.outbound(Family::V4));
    let flows = flows.collect::<Result<Vec<Udp>>>()?;
    let accelerated = || {
        let list = gateway.ripwire.json("show flows --limit 1000")?;
        let flows = list["flows"].as_array().context("no list")?.iter();
        Result::<_>::Ok(flows.filter(|it| it["accelerated"] == true).count())
    };
    gateway.accelerate(|| flows.iter().try_for_each(Udp::exchange))?;
    assert_eq!(accelerated()?, 2 * FLOWS);

    let repeat = |count, rule: &str| format!("add rule inet t {rule}\n").repeat(count);
    let slow = [
        "add chain inet t second\nadd chain inet t third\n".to_owned(),
        repeat(100, "third ct mark 7 drop"),
        repeat(45, "second jump third"),
        repeat(45, "first jump second"),
    ];
    Firewall::nft(&gateway.net.router, &slow.concat())?;
    wait_until("it answers between two of them", || {
        Ok((1..FLOWS).contains(&accelerated()?))
    })
}
