//! A bridged LAN behind a masquerading firewall.

use anyhow::ensure;
use lab::{Family, Firewall, Result, wait_until};

use super::flows_rig::{Conversation, Gateway, Tcp, Udp, rules};
use crate::support::{Line, in_both_engines, require};

in_both_engines!(connections_follow_a_station_that_roams);

fn connections_follow_a_station_that_roams(engine: &str) -> Result<()> {
    require!("ip", "nft");
    let net = Line::bridged()?;
    Firewall::nft(&net.router, &rules())?;
    let gateway = Gateway::on(net, engine)?;
    let (alice, router) = (&gateway.net.alice, &gateway.net.router);
    let udp: Udp = gateway.outbound(Family::V4)?;
    let tcp: Tcp = gateway.outbound(Family::V6)?;
    let published: Tcp = gateway.inbound(Family::V4)?;
    let talk = || udp.exchange().and(tcp.exchange()).and(published.exchange());
    gateway.accelerate(talk)?;
    let added = gateway.table()?["added"].take();

    // She keeps her addresses and her connections, and her cable goes to another port.
    let (other, _) = lab::link((router, "other"), (alice, "eth1"))?;
    router.exec("ip link set other master west")?;
    wait_until("the port is served", || {
        Ok(other.state()?.xdp_program.is_some())
    })?;
    let mac = alice.port("eth0")?.mac()?;
    alice.port("eth1")?.set_mac(mac)?;
    alice.port("eth0")?.set_up(false)?;
    for family in Family::BOTH {
        alice.port("eth1")?.add_address(family.on_link(1, 2))?;
    }
    alice.exec("ip route replace default via 10.0.1.1 dev eth1")?;
    alice.exec("ip route replace default via fd00:1::1 dev eth1")?;
    wait_until("she is heard again", || udp.gets_through())?;
    gateway.accelerate(talk)?;
    ensure!(
        gateway.table()?["added"] == added,
        "the flows were made anew"
    );

    // With br_netfilter, the prerouting chains take a macvlan's frames for its bridge's.
    if router.sysctl("bridge/bridge-nf-call-iptables", "1").is_ok() {
        router.exec("ip link add vrrp link west up type macvlan")?;
        wait_until("the status says so", || {
            Ok(gateway
                .ripwire
                .text("show status")?
                .contains("br_netfilter"))
        })?;
    }
    Ok(())
}
