//! The whole path: routes that BIRD or FRR announce carry traffic through each engine.

use lab::{Daemon, Family, PATIENCE, Peer, PeerConfig, Result, Ripwire, reaches, transfer};

use crate::support::{Chain, Line, config, in_both_engines, require, start};

in_both_engines!(
    beside_bird,
    beside_frr,
    a_first_packet_to_an_unresolved_neighbor_arrives
);

fn beside_bird(engine: &str) -> Result<()> {
    require!("birdc", "ping", "traceroute");
    beside(Daemon::Bird, engine)
}

fn beside_frr(engine: &str) -> Result<()> {
    require!("vtysh", "ping", "traceroute");
    beside(Daemon::Frr, engine)
}

fn beside(daemon: Daemon, engine: &str) -> Result<()> {
    let net = Chain::new()?;
    // bob also answers for network 9, which the peer announces for now.
    for family in Family::BOTH {
        net.bob.own(family.network(9))?;
        net.peer.add_route(family.network(9), Chain::bob(family))?;
    }
    let ripwire = start(&net.router, &config(engine, &["west", "east"]))?;
    let _peer = Peer::start(daemon, &net.peer, &PeerConfig::on(&["west"]))?;

    for family in Family::BOTH {
        assert_eq!(net.router.wait_for_route(family.network(3))?.protocol, 189);
        net.peer.wait_for_route(family.network(1))?;
    }
    net.wait_for_fast_path()?;
    for family in Family::BOTH {
        the_usual_tools_work(&net, family)?;
        tcp_takes_the_fast_path(&net, &ripwire, engine, family)?;
    }
    a_withdrawn_route_stops_carrying_traffic(&net, &ripwire)
}

fn the_usual_tools_work(net: &Chain, family: Family) -> Result<()> {
    let bob = Chain::bob(family);
    let ping = net
        .alice
        .exec(&format!("ping -n -c 3 -i 0.01 -w 20 {bob}"))?;
    assert!(
        ping.contains(" 0% packet loss") && ping.contains("ttl=62"),
        "{ping}"
    );

    let trace = net
        .alice
        .exec(&format!("traceroute -n -q 1 -N 1 -m 3 -w 10 {bob}"))?;
    let hops: Vec<_> = trace
        .lines()
        .skip(1)
        .filter_map(|line| line.split_whitespace().nth(1))
        .collect();
    assert_eq!(
        hops,
        [family.address(1, 1), family.address(2, 2), bob].map(|hop| hop.to_string())
    );
    Ok(())
}

fn tcp_takes_the_fast_path(
    net: &Chain,
    ripwire: &Ripwire,
    engine: &str,
    family: Family,
) -> Result<()> {
    let forwarded = || {
        Ok::<_, anyhow::Error>([
            net.router.forwarded_by_linux()?,
            ripwire.counted("forwarded")?.by(engine),
        ])
    };
    let before = forwarded()?;

    transfer(&net.alice, &net.bob, Chain::bob(family), 3_000_000)?;
    transfer(&net.bob, &net.alice, family.address(1, 2), 3_000_000)?;

    // That was over 4,000 packets. On a busy machine the program takes many in a worker's place.
    let after = forwarded()?;
    let (by_linux, by_engine) = (after[0] - before[0], after[1] - before[1]);
    assert!(
        by_linux <= 10,
        "Linux forwarded {by_linux} {family} packets"
    );
    assert!(
        by_engine >= 1000,
        "{engine} forwarded only {by_engine} {family} packets"
    );
    Ok(())
}

fn a_withdrawn_route_stops_carrying_traffic(net: &Chain, ripwire: &Ripwire) -> Result<()> {
    for family in Family::BOTH {
        lab::wait_until_reaches(&net.alice, &net.bob, family.address(9, 1))?;
        net.peer.delete_route(family.network(9))?;
    }
    for family in Family::BOTH {
        net.router.wait_for_no_route(family.network(9))?;
        // The peer has no route either, so bob's silence alone would prove nothing.
        let unroutable = ripwire.counted("no_route")?.total();
        lab::wait_until("the fast path has no route", || {
            assert!(!reaches(
                &net.alice,
                &net.bob,
                family.address(9, 1),
                PATIENCE / 1000
            )?);
            Ok(ripwire.counted("no_route")?.total() > unroutable)
        })?;
        assert!(reaches(&net.alice, &net.bob, Chain::bob(family), PATIENCE)?);
    }
    Ok(())
}

fn a_first_packet_to_an_unresolved_neighbor_arrives(engine: &str) -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start(engine)?;
    for family in Family::BOTH {
        // Addresses that the router has never heard of: a host's, and a gateway's.
        for host in [50, 60] {
            net.bob.port("eth0")?.add_address(family.on_link(2, host))?;
        }
        assert!(reaches(
            &net.alice,
            &net.bob,
            family.address(2, 50),
            PATIENCE
        )?);

        net.bob.own(family.network(9))?;
        net.router
            .add_route(family.network(9), family.address(2, 60))?;
        assert!(reaches(
            &net.alice,
            &net.bob,
            family.address(9, 1),
            PATIENCE
        )?);
    }
    assert!(ripwire.counted("unresolved")?.total() >= 2);
    Ok(())
}
