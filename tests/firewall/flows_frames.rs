//! The frames of a connection, as the fast path sends them and as Linux does.

use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use etherparse::PacketBuilder;
use lab::{Family, Firewall, Port, Result, Tap, wait_until};

use super::flows_rig::{Conversation, Gateway, Tcp, Udp, rules};
use crate::support::capture::Capture;
use crate::support::{Line, in_both_engines, require};

in_both_engines!(
    translated_frames_are_linuxs,
    several_paths_are_chosen_after_translation
);

const MARK: &[u8] = b"crafted";
const LAST: u8 = 255;

/// One direction of a connection, with frames made up for it.
struct Way {
    protocol: u8,
    ends: [SocketAddr; 2],
    macs: [[u8; 6]; 2],
    from: Tap,
    to: Tap,
}

impl Way {
    /// Both directions. Each side is a host's port and the router's.
    fn both<C: Conversation>(connection: &C, sides: [[&Port; 2]; 2]) -> Result<[Self; 2]> {
        let way = |side: usize| {
            Result::<_>::Ok(Self {
                protocol: C::PROTOCOL,
                ends: connection.ends()?[side],
                macs: [sides[side][0].mac()?, sides[side][1].mac()?],
                from: Tap::open(sides[side][0])?,
                to: Tap::open(sides[1 - side][0])?,
            })
        };
        Ok([way(0)?, way(1)?])
    }

    fn transport_offset(&self) -> usize {
        if self.ends[0].is_ipv4() { 34 } else { 54 }
    }

    fn checksum_offset(&self) -> usize {
        self.transport_offset()
            + if self.protocol == Udp::PROTOCOL {
                6
            } else {
                16
            }
    }

    fn frame(&self, number: u8) -> Result<Vec<u8>> {
        let link = PacketBuilder::ethernet2(self.macs[0], self.macs[1]);
        let ip = match self.ends.map(|it| it.ip()) {
            [IpAddr::V4(from), IpAddr::V4(to)] => link.ipv4(from.octets(), to.octets(), 9),
            [IpAddr::V6(from), IpAddr::V6(to)] => link.ipv6(from.octets(), to.octets(), 9),
            _ => unreachable!("a connection has one family"),
        };
        let ([from, to], payload) = (self.ends.map(|it| it.port()), [MARK, &[number]].concat());
        let mut frame = Vec::new();
        match self.protocol {
            Udp::PROTOCOL => ip.udp(from, to).write(&mut frame, &payload)?,
            _ => ip
                .tcp(from, to, 1, 500)
                .ack(1)
                .write(&mut frame, &payload)?,
        }
        Ok(frame)
    }

    /// What arrives of these frames, and of a last one.
    fn send(&self, frames: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        for frame in frames.iter().chain([&self.frame(LAST)?]) {
            self.from.send(frame)?;
        }
        let mut arrived: Vec<Vec<u8>> = Vec::new();
        while arrived.last().is_none_or(|it| it.last() != Some(&LAST)) {
            arrived.push(self.to.wait_for(|it| it[..it.len() - 1].ends_with(MARK))?);
        }
        Ok(arrived)
    }

    /// Some whose checksums are zero of either sign before or after translation, and some that conntrack calls invalid.
    fn hard_cases(&self) -> Result<Vec<Vec<u8>>> {
        let (transport, field) = (self.transport_offset(), self.checksum_offset());
        let checksum = |frame: &[u8]| u16::from_be_bytes([frame[field], frame[field + 1]]);
        let edge = checksum(&self.frame(LAST)?).wrapping_sub(checksum(&self.send(&[])?[0]));
        let checksums = [0, 0xFFFF, edge.wrapping_sub(1), edge, edge.wrapping_add(1)];
        let mut patches = Vec::from_iter(checksums.map(|it| (field, it)));
        patches.extend(match self.protocol {
            Udp::PROTOCOL => [7, 8, 17, 900].map(|length| (transport + 4, length)),
            // Too short a header, too long a one, no flag at all, and every harmless one.
            _ => [0x4010, 0x8010, 0x5000, 0x50F8].map(|word| (transport + 12, word)),
        });
        let patched = (0..)
            .zip(patches)
            .map(|(number, (offset, value)): (u8, (usize, u16))| {
                let mut frame = self.frame(number)?;
                frame[offset..offset + 2].copy_from_slice(&value.to_be_bytes());
                Ok(frame)
            });
        patched.collect()
    }
}

fn translated_frames_are_linuxs(engine: &str) -> Result<()> {
    require!("nft", "tcpdump");
    let gateway = Gateway::start(engine)?;
    a_capture_shows_both_sides_of_nat(&gateway)?;
    let Gateway { net, ripwire } = &gateway;
    // So that Linux translates any checksum. The hosts then ignore what is made up.
    net.router.sysctl("netfilter/nf_conntrack_checksum", "0")?;
    net.router.sysctl("ipv4/conf/all/rp_filter", "1")?;
    for host in [&net.alice, &net.bob] {
        Firewall::nft(
            host,
            "table inet t { chain c { type filter hook input priority 0; ip ttl 8 drop; ip6 hoplimit 8 drop; }; }",
        )?;
    }
    let hosts = [net.alice.port("eth0")?, net.bob.port("eth0")?];
    let (inside, outside) = ([&hosts[0], &net.west], [&hosts[1], &net.east]);
    let (mut ways, mut udp, mut tcp) = (Vec::new(), Vec::<Udp>::new(), Vec::<Tcp>::new());
    for family in Family::BOTH {
        udp.extend([gateway.outbound(family)?, gateway.inbound(family)?]);
        tcp.extend([gateway.outbound(family)?, gateway.inbound(family)?]);
    }
    gateway.accelerate(|| {
        udp.iter().try_for_each(Udp::exchange)?;
        tcp.iter().try_for_each(Tcp::exchange)
    })?;
    for ((udp, tcp), sides) in udp
        .iter()
        .zip(&tcp)
        .zip([[inside, outside], [outside, inside]].repeat(2))
    {
        ways.extend(
            Way::both(udp, sides)?
                .into_iter()
                .chain(Way::both(tcp, sides)?),
        );
    }
    let send_all = |frames: &[Vec<Vec<u8>>]| {
        let each = ways.iter().zip(frames).map(|(way, frames)| {
            while way.to.try_receive()?.is_some() {}
            way.send(frames)
        });
        each.collect::<Result<Vec<_>>>()
    };
    let cases = ways.iter().map(|way| {
        while way.to.try_receive()?.is_some() {}
        way.hard_cases()
    });
    let cases = cases.collect::<Result<Vec<_>>>()?;

    let mut fast = Vec::new();
    wait_until("the fast path has sent all", || {
        let before = ripwire.counted("forwarded")?.by(engine);
        fast = send_all(&cases)?;
        Ok(ripwire.counted("forwarded")?.by(engine) >= before + 7 * ways.len() as u64)
    })?;
    gateway.switch_fast_path("off")?;
    for ((way, fast), linux) in ways.iter().zip(fast).zip(send_all(&cases)?) {
        assert_eq!(linux.len(), 7, "{:?}", way.ends);
        assert_eq!(fast, linux, "protocol {} {:?}", way.protocol, way.ends);
    }
    Ok(())
}

fn several_paths_are_chosen_after_translation(engine: &str) -> Result<()> {
    require!("nft", "ip");
    let net = Line::new()?;
    let nat = |port| {
        format!(
            "add rule inet t in udp dport {port} dnat ip to 10.0.9.{}:7000\n",
            port - 8999
        )
    };
    let nat = String::from_iter((9000..9016).map(nat));
    Firewall::nft(
        &net.router,
        &format!("{}\n{nat}\nflush chain inet t out", rules()),
    )?;
    net.bob.own("10.0.9.0/24")?;
    // Two gateways on one wire. Bob takes only the first one's frames, but the tap sees both.
    let (bob, other) = (net.bob.port("eth0")?, [2, 0, 0, 0, 0, 9]);
    net.east.set_neighbours([("10.0.2.3".parse()?, other)])?;
    let route = "route add 10.0.9.0/24 nexthop via 10.0.2.2 nexthop via 10.0.2.3";
    ensure!(
        net.router
            .command("ip")
            .args(route.split(' '))
            .status()?
            .success()
    );
    Firewall::nft(
        &net.bob,
        "table inet t { chain c { type filter hook input priority 0; udp dport 7000 drop; }; }",
    )?;
    let gateway = Gateway::on(net, engine)?;

    let alice = gateway.net.alice.port("eth0")?;
    let way = |port: u16| {
        Result::<_>::Ok(Way {
            protocol: Udp::PROTOCOL,
            ends: [
                (Line::alice(Family::V4), port).into(),
                (Family::V4.address(1, 1), port).into(),
            ],
            macs: [alice.mac()?, gateway.net.west.mac()?],
            from: Tap::open(&alice)?,
            to: Tap::open(&bob)?,
        })
    };
    let ways = (9000..9016).map(way).collect::<Result<Vec<_>>>()?;
    let send_all = || {
        let each = ways.iter().map(|way| {
            while way.to.try_receive()?.is_some() {}
            way.send(&[])
        });
        each.collect::<Result<Vec<_>>>()
    };
    let first = send_all()?;
    gateway.accelerate(|| {
        ensure!(send_all()? == first, "a flow has changed its path");
        Ok(())
    })
}

fn a_capture_shows_both_sides_of_nat(gateway: &Gateway) -> Result<()> {
    for family in Family::BOTH {
        let udp: Udp = gateway.outbound(family)?;
        gateway.accelerate(|| udp.exchange())?;
        let [[client, _], [_, translated]] = udp.ends()?;
        let bob = Tap::open(&gateway.net.bob.port("eth0")?)?;
        let filter = format!("--from {} --from-port {}", client.ip(), client.port());
        let mut capture = Capture::start(&gateway.ripwire, &filter)?;

        let payload = MARK.repeat(100);
        udp.client.send(&payload)?;
        let arrived = bob.wait_for(|it| it.ends_with(&payload))?;

        let frames = capture.interrupt()?;
        ensure!(frames.len() == 2, "{}", capture.process.log());
        assert_eq!(frames[1], arrived);
        let source_port = |frame: &[u8]| frame[frame.len() - payload.len() - 8..][..2].to_vec();
        assert_eq!(source_port(&frames[0]), client.port().to_be_bytes());
        assert_eq!(source_port(&frames[1]), translated.port().to_be_bytes());
    }
    Ok(())
}
