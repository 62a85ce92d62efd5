//! The send and receive switches, against each version that the peers speak.

use lab::Family::{V4, V6};
use lab::{Daemon, Result};

use super::star::{Star, net, row, stub, wait_for_ignored};
use super::with_both_peers;

with_both_peers!(
    each_version_is_understood_both_ways,
    the_switches_shut_out_what_they_should
);

/// The peer's words for sending one version, by broadcast or not, and hearing only that version.
fn only_version(daemon: Daemon, version: u8, broadcast_on: Option<u8>) -> String {
    match (daemon, broadcast_on) {
        (Daemon::Bird, None) => format!("version {version}; version only;"),
        (Daemon::Bird, Some(network)) => {
            // BIRD 2.0.12 finds a reserved field set in every RIPv1 entry, though all are zero.
            format!(
                "version {version}; version only; check zero no; mode broadcast; address 10.0.{network}.255;"
            )
        }
        (Daemon::Frr, _) => {
            let broadcast = broadcast_on.map_or("", |_| "ip rip v2-broadcast");
            format!("ip rip send version {version}\nip rip receive version {version}\n{broadcast}")
        }
    }
}

fn each_version_is_understood_both_ways(daemon: Daemon) -> Result<()> {
    let cases = [
        (
            "send = 'v2'\nreceive = 'v2'",
            only_version(daemon, 2, None),
            "v2",
        ),
        (
            "send = 'v1'\nreceive = 'v1'",
            only_version(daemon, 1, Some(2)),
            "v1",
        ),
        (
            "send = 'v1'\nreceive = 'both'",
            only_version(daemon, 1, Some(3)),
            "v1",
        ),
        (
            "send = 'v1-compatible'",
            only_version(daemon, 2, Some(4)),
            "v2",
        ),
    ];
    let star = Star::new(cases.len())?;
    star.announce(0, [net("172.16.5.0/24")])?;
    let ripwire = star.start("", &cases.each_ref().map(|case| case.0))?;
    let start = |(number, case): (u8, &(_, String, _))| {
        star.peer_with(daemon, number, |peer| peer.rip_interface = case.1.clone())
    };
    let peers = (1..).zip(&cases).map(start).collect::<Result<Vec<_>>>()?;

    for ((number, peer), (_, _, version)) in (1..).zip(&peers).zip(&cases) {
        star.wait_for_exchange(number, peer)?;
        let neighbor = row(
            &ripwire.json("show neighbors")?,
            "address",
            V4.address(number, 2),
        )?;
        assert_eq!(neighbor["version"], *version, "{neighbor}");
        // Where RIPv1 may listen, a subnet of another network goes as that whole network.
        let subnet = if number == 1 {
            "172.16.5.0/24"
        } else {
            "172.16.0.0/16"
        };
        assert_eq!(peer.wait_for_route(subnet)?.metric, 2);
    }
    Ok(())
}

fn the_switches_shut_out_what_they_should(daemon: Daemon) -> Result<()> {
    let ports = [
        "receive = 'v1'",
        "receive = 'v2'",
        "receive = 'none'",
        "send = 'none'",
        "ripng = false",
        "passive = true",
    ];
    let star = Star::new(ports.len())?;
    let ripwire = star.start("update_interval = '1s'", &ports)?;
    let start = |number| {
        star.peer_with(daemon, number, |peer| {
            if number == 2 {
                peer.rip_interface = only_version(daemon, 1, Some(2));
            }
        })
    };
    let peers = (1..=6).map(start).collect::<Result<Vec<_>>>()?;

    for port in ["p1", "p2", "p3"] {
        wait_for_ignored(&ripwire, port, "version_refused")?;
    }
    // The switches are IPv4's alone, and each leaves the other direction open.
    for number in 1..=4 {
        star.hub.wait_for_route(stub(V6, number))?;
    }
    for number in [4, 5] {
        star.hub.wait_for_route(stub(V4, number))?;
    }
    for peer in [&peers[0], &peers[2], &peers[4]] {
        peer.wait_for_route(stub(V4, 4))?;
        peer.wait_for_route(V4.network(6))?;
    }
    peers[3].wait_for_route(stub(V6, 0))?;

    for prefix in [
        stub(V4, 1),
        stub(V4, 2),
        stub(V4, 3),
        stub(V6, 5),
        stub(V4, 6),
        stub(V6, 6),
    ] {
        assert_eq!(star.hub.route(prefix)?, None);
    }
    assert_eq!(peers[3].route(stub(V4, 0))?, None);
    assert_eq!(peers[4].route(stub(V6, 0))?, None);
    assert_eq!(peers[5].routes()?.len(), 0);
    Ok(())
}
