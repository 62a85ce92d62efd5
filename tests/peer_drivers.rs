//! The lab's BIRD and FRR, tried on each other before anything is concluded from them.

use lab::{Daemon, Family, Peer, PeerConfig, Result};

use crate::support::{Chain, require};

#[test]
fn bird_and_frr_exchange_routes_and_leave_no_process() -> Result<()> {
    require!("birdc", "vtysh");
    let net = Chain::new()?;
    let bird = Peer::start(Daemon::Bird, &net.router, &PeerConfig::on(&["east"]))?;
    let frr = Peer::start(Daemon::Frr, &net.peer, &PeerConfig::on(&["west"]))?;

    for (peer, hosts, added) in [(&bird, 1, 11), (&frr, 3, 13)] {
        for family in Family::BOTH {
            peer.node()
                .add_route(family.network(added), family.address(hosts, 2))?;
        }
    }

    for (peer, networks) in [(&bird, [3, 13]), (&frr, [1, 11])] {
        for prefix in networks
            .iter()
            .flat_map(|&it| Family::BOTH.map(|family| family.network(it)))
        {
            let route = peer.wait_for_route(prefix)?;
            assert_eq!((route.metric, route.tag), (2, 0), "{prefix}");
            assert_eq!(
                peer.node().wait_for_route(prefix)?.gateways,
                [route.next_hop]
            );
        }
    }
    bird.stop()?;
    drop(frr);
    assert_eq!(
        (net.router.processes()?, net.peer.processes()?),
        (vec![], vec![])
    );
    Ok(())
}
