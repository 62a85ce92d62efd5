//! The firewall's program on the oldest verifier, and connections between VLANs.

use lab::{Family, Firewall, Result, wait_until};

use crate::firewall::flows_rig::{Conversation, Gateway, Tcp, Udp, rules};
use crate::firewall::rig::accelerating_config;
use crate::support::{Line, host_on_vlan, start};

#[test]
#[ignore = "needs cargo xtask vm"]
fn connections_are_translated_to_and_from_vlans() -> Result<()> {
    super::insist_on_the_vm()?;
    let net = Line::new()?;
    let inside = host_on_vlan(&net.router, "west", &net.alice, 10)?;
    let outside = host_on_vlan(&net.router, "east", &net.bob, 20)?;
    Firewall::nft(
        &net.router,
        &rules().replace("iifname west", r#"iifname "west*""#),
    )?;
    let config = accelerating_config("xdp", &["west", "east", "west.10", "east.20"]);
    let ripwire = start(&net.router, &config)?;
    let gateway = Gateway { ripwire, net };

    for family in Family::BOTH {
        let server = (family.address(20, 2), 0).into();
        let udp = Udp::open(&inside, &outside, server, None)?;
        let tcp = Tcp::open(&gateway.net.alice, &outside, server, None)?;
        gateway.accelerate(|| udp.exchange().and_then(|()| tcp.exchange()))?;
        for [_, [_, seen]] in [udp.ends()?, tcp.ends()?] {
            assert_eq!(seen.ip(), family.address(20, 1));
        }
    }
    gateway.conntrack("-F")?;
    wait_until("the table is empty", || {
        Ok(gateway.table()?["accelerated"] == 0)
    })
}
