//! Tables change under traffic.

use std::net::IpAddr;
use std::time::Instant;

use lab::{Family, IpNet, PATIENCE, Pace, Result, Ripwire, Stream};

use crate::support::{Line, config, in_both_engines, require, start};

const SWAPS: u64 = 40;

in_both_engines!(swapping_in_a_tight_loop_loses_and_misroutes_nothing);

fn swapping_in_a_tight_loop_loses_and_misroutes_nothing(engine: &str) -> Result<()> {
    require!();
    // One address goes to bob. All around it goes to carol, who would get whatever went astray.
    let net = Line::new()?;
    let carol = net.lab.host("carol")?;
    lab::attach_host(3, (&net.router, "south"), &carol)?;
    let target = |family: Family| family.address(9, 100);
    for family in Family::BOTH {
        net.bob.own(family.network(9))?;
        carol.own(family.network(9))?;
        net.router
            .add_route(family.network(9), family.address(3, 2))?;
        net.router
            .add_route(IpNet::from(target(family)), Line::bob(family))?;
    }
    let ripwire = start(&net.router, &config(engine, &["west", "east", "south"]))?;
    crate::support::wait_for_fast_path(&net.alice, &net.router, &net.bob, target)?;
    let (by_linux, first) = (net.router.forwarded_by_linux()?, generation(&ripwire)?);
    let pace = Pace {
        per_second: 2000,
        ..Pace::default()
    };
    let streams =
        Family::BOTH.map(|family| Stream::paced(&net.alice, &net.bob, target(family), pace));

    let (mut random, began) = (fastrand::Rng::with_seed(1), Instant::now());
    while generation(&ripwire)? < first + SWAPS {
        assert!(
            began.elapsed() < 2 * PATIENCE,
            "snapshots are not being swapped"
        );
        for _ in 0..20 {
            let routes = Family::BOTH.map(|family| route_beside_the_target(family, &mut random));
            net.router.add_routes(routes)?;
            if random.bool() {
                net.router.delete_routes(routes.map(|(prefix, _)| prefix))?;
            }
        }
    }

    for stream in streams {
        let report = stream?.finish()?;
        assert!(
            report.sent > SWAPS && report.lost == 0 && report.duplicated == 0,
            "{report:?}"
        );
    }
    assert_eq!(
        carol.counter("UdpNoPorts")? + carol.counter("Udp6NoPorts")?,
        0
    );
    assert!(net.router.forwarded_by_linux()? - by_linux <= 10);
    Ok(())
}

/// A longer prefix than the network's, by a gateway that needs a new next hop.
fn route_beside_the_target(family: Family, random: &mut fastrand::Rng) -> (IpNet, IpAddr) {
    let host = IpNet::from(family.address(9, random.u8(..)));
    let prefix = IpNet::new_assert(host.addr(), host.prefix_len() - random.u8(1..8));
    (prefix.trunc(), family.address(3, random.u8(2..200)))
}

/// The fewer of the two families' publications.
fn generation(ripwire: &Ripwire) -> Result<u64> {
    let status = ripwire.json("show status")?;
    let [v4, v6] = ["ipv4", "ipv6"].map(|family| status["kernel"][family]["generation"].as_u64());
    Ok(v4.min(v6).expect("the status has generations"))
}
