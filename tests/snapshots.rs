//! Tables change under traffic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use forward::layout::{COPY, PAGE};
use lab::{Family, IpNet, PATIENCE, Pace, Result, Ripwire, Stream, wait_until};

use crate::faults::Traffic;
use crate::support::{Line, config, in_both_engines, require, start};

const SWAPS: u64 = 40;

in_both_engines!(
    swapping_in_a_tight_loop_loses_and_misroutes_nothing,
    a_table_that_grows_and_shrinks_loses_and_misroutes_nothing,
);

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

/// The program reads a small snapshot from its copy, a larger one from its first page, and the largest from later
/// pages too. It leaves deep routes to the steps.
fn a_table_that_grows_and_shrinks_loses_and_misroutes_nothing(engine: &str) -> Result<()> {
    require!();
    let net = Line::new()?;
    let carol = net.lab.host("carol")?;
    let (south, carols) = lab::attach_host(3, (&net.router, "south"), &carol)?;
    // The IPv4 address comes after all others, so its leaf is the last in the snapshot.
    let (last, deep) = (Ipv4Addr::new(10, 255, 255, 100), 0xfd80_u128 << 112 | 1);
    let target = |family| match family {
        Family::V4 => IpAddr::from(last),
        Family::V6 => Ipv6Addr::from(deep).into(),
    };
    carol.own("10.100.0.0/24")?;
    for family in Family::BOTH {
        let (address, astray) = (IpNet::from(target(family)), family.address(3, 2));
        // For an unresolved gateway, the steps or Linux would make up for a wrong look-up.
        let mac = carols.mac()?;
        south.set_neighbours([(astray, mac), (family.address(3, 3), mac)])?;
        net.bob.own(address)?;
        carol.own(address)?;
        net.router.add_route(family.everything(), astray)?;
        net.router.add_route(address, Line::bob(family))?;
    }
    let beside_deep = (1..112).map(|bit| IpAddr::from(Ipv6Addr::from(deep ^ 1 << bit)));
    (net.router).add_routes(beside_deep.map(|it| (it.into(), Family::V6.address(3, 3))))?;
    let ripwire = start(&net.router, &config(engine, &["west", "east", "south"]))?;
    crate::support::wait_for_fast_path(&net.alice, &net.router, &net.bob, target)?;
    let by_linux = net.router.forwarded_by_linux()?;
    let traffic = Traffic::start(&net.alice, &net.bob, target)?;

    // A host in each /24 of a /16 makes 64 KiB of leaves.
    let hosts = |blocks: std::ops::Range<u8>| {
        let host = |block: u8, n| IpNet::from(IpAddr::from([10, 255 - block, n, 1]));
        blocks.flat_map(move |block| (0..=255).map(move |n| host(block, n)))
    };
    let (copied, one_page, more) = (0..COPY, COPY + 1..PAGE, PAGE + 1..usize::MAX);
    let mut present = 0;
    let steps = [
        (20, &one_page),
        (70, &more),
        (20, &one_page),
        (0, &copied),
        (70, &more),
        (0, &copied),
    ];
    for (step, (blocks, sizes)) in (1..).zip(steps) {
        // Every earlier snapshot, and so any copy that has stayed in use, sends this address to carol.
        let fresh = IpAddr::from([10, 100, 0, step]);
        net.bob.own(IpNet::from(fresh))?;
        (net.router).add_route(IpNet::from(fresh), Line::bob(Family::V4))?;
        let added = hosts(present..blocks).map(|host| (host, Family::V4.address(3, 3)));
        net.router.add_routes(added)?;
        net.router.delete_routes(hosts(blocks..present))?;
        present = blocks;
        wait_until(&format!("the snapshot has {sizes:?} bytes"), || {
            let kernel = &ripwire.json("show status")?["kernel"];
            let bytes = kernel["ipv4"]["bytes"].as_u64();
            Ok(kernel["settled"] == true && bytes.is_some_and(|it| sizes.contains(&(it as usize))))
        })?;
        traffic.flows()?;
        Stream::start(&net.alice, &net.bob, fresh)?.wait_for(5)?;
    }

    traffic.loses_nothing("changes of size")?;
    let by_linux = net.router.forwarded_by_linux()? - by_linux;
    assert!(by_linux <= 10, "{}", ripwire.text("show counters")?);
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
