//! Changes of which the kernel sends no word.

use std::io::Write;
use std::net::{IpAddr, UdpSocket};
use std::process::Stdio;

use anyhow::Context;
use lab::{Family, Result, wait_until};

use super::frames::Frame;
use super::story::Fast::All;
use super::story::{Story, inner};
use super::twins::{Wiring, host};
use crate::support::{in_both_engines, require};

in_both_engines!(an_address_gets_a_lifetime, learned_path_mtus);

fn wait_for_corrections(story: &Story, count: u64) -> Result<()> {
    wait_until("ripwire has found the difference", || {
        Ok(story.twins.corrections()? == count)
    })?;
    story.twins.settle()
}

/// The route to the address's network gets the lifetime too, and is ignored once that is over.
fn an_address_gets_a_lifetime(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("6:ip route add fd00:3::/32 via $G1")?;
    story.run("6:ip address change $R2/64 dev p2 valid_lft 1 preferred_lft 1")?;
    wait_until("the address has gone", || {
        let mut addresses = String::new();
        for twin in [&story.twins.subject, &story.twins.reference] {
            addresses += &twin.router.exec("ip -6 address show dev p2 scope global")?;
        }
        Ok(addresses.is_empty())
    })?;
    story.twins.settle()?;
    let sender = story.generator.sender(Family::V6, 0);
    let frame = Frame::udp(0, sender, host(Family::V6, 2, 3), 100);
    story.twins.exchange(&[frame]).map(drop)
}

fn learned_path_mtus(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    // IPv4 forwards by a learned MTU only when that is below `min_pmtu`.
    for (family, mtu) in [(Family::V6, 1300), (Family::V4, 500)] {
        let destination = story.generator.within(inner(family));
        let connect = |own: IpAddr| {
            let socket = UdpSocket::bind((own, 4000))?;
            socket.connect((destination, 9))?;
            Ok(socket)
        };
        let own = host(family, 1, 1);
        let _sockets = [
            story.twins.subject.router.run(|| connect(own))?,
            story.twins.reference.router.run(|| connect(own))?,
        ];
        let sent = Frame::udp(1, own, destination, 1400);
        let too_big = Frame::too_big(1, host(family, 1, 2), own, mtu, &sent);
        story.twins.exchange(&[too_big])?;
        wait_until("the destination is left to Linux", || {
            let status = story.twins.ripwire.text("show status")?;
            Ok(status.contains(&destination.to_string()))
        })?;
        story.twins.settle()?;
        let frames = [500, 1300, 1301].map(|length| {
            let sender = story.generator.sender(family, 0);
            Frame::udp(0, sender, destination, length).unfragmentable()
        });
        story.twins.exchange(&frames)?;
    }
    story.compare(All)?;
    story.step("$IP route flush cache", All)
}

/// Linux refuses the second route, and yet gives its MTU and lifetime to the first.
pub fn change_a_route_in_silence(story: &mut Story) -> Result<()> {
    // No packet yet: Linux would keep the old MTU in the cache of the CPU that forwarded it.
    story.run("6:ip route add $INNER via $G2 expires 900")?;
    let before = story.twins.corrections()?;
    story.run("6:! ip route append $INNER via $G2 mtu 1300")?;
    wait_for_corrections(story, before + 1)?;
    story.compare(All)
}

#[test]
fn a_route_changes_in_silence() -> Result<()> {
    require!("ip");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    // More than the comparison takes in one slice.
    story.run("6:seq -f 'route add fd80:1:%g::/48 via $G3' 9000 | ip -batch -")?;
    change_a_route_in_silence(&mut story)
}

/// The kernel says nothing of a veth whose peer moves away.
#[test]
fn a_link_changes_in_silence() -> Result<()> {
    require!("ip");
    let story = Story::new("xdp", Wiring::Plain)?;
    story.run("ip link add spare type veth peer name other")?;
    let router = &story.twins.subject.router;
    let (container, peer) = (router.lab().host("container")?, router.port("other")?);
    router.run(|| container.take_card(peer.index(), "other"))?;
    wait_for_corrections(&story, 1)
}

#[test]
fn a_table_goes_with_its_owner() -> Result<()> {
    require!("ip", "nft");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    let mut nft = story.twins.subject.router.command("nft");
    // It ends with its input, and so with this test.
    let mut owner = (nft.arg("-i").stdin(Stdio::piped()).stdout(Stdio::null())).spawn()?;
    let mut input = owner.stdin.take().context("nft has no input")?;
    let chain = "chain c { type filter hook forward priority 0; counter; }";
    writeln!(input, "table inet t {{ flags owner; {chain}; }}")?;
    wait_until("the table is noticed", || {
        Ok(story.twins.handoffs()?.contains("firewall"))
    })?;
    story.twins.settle()?;
    drop(input);
    owner.wait()?;
    wait_for_corrections(&story, 1)?;
    story.step("true", All)
}
