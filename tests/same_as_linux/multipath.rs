//! Equal-cost paths, where any member is right as long as a flow keeps to it.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use lab::{Family, Result};

use super::frames::Frame;
use super::story::{Story, inner};
use super::twins::{PORTS, Wiring};
use crate::support::{in_both_engines, require};

const FLOWS: usize = 256;

in_both_engines!(flows_spread_by_weight);

fn flows_spread_by_weight(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let objects = "$IP nexthop add id $V1 via $G1 dev p1; $IP nexthop add id $V2 via $G2 dev p2; $IP nexthop add id $V3 via $G3 dev p3";
    for (script, weights) in [
        (
            "$IP route add $INNER nexthop via $G2 nexthop via $G3",
            [0, 0, 1, 1],
        ),
        (
            "$IP route replace $INNER nexthop via $G1 nexthop via $G2 weight 6 nexthop via $G3",
            [0, 1, 6, 1],
        ),
        ("ip link set p2 down", [0, 1, 0, 1]),
        ("repair", [0, 1, 6, 1]),
        ("world:ip link set p1 down", [0, 0, 6, 1]),
        ("repair", [0, 1, 6, 1]),
        (
            "4:ip route replace $INNER nexthop via $G1 nexthop via $G3; ip route del fd80:0:1::/48 via fd00:3::2",
            [0, 1, 0, 1],
        ),
        (
            "4:ip route replace $INNER nexthop via $G1 nexthop via $G2 nexthop via $G3; ip route append fd80:0:1::/48 via fd00:3::2",
            [0, 1, 1, 1],
        ),
        (objects, [0, 1, 1, 1]),
        (
            "ip nexthop add id $V0 group $V1,3/$V2; $IP route replace $INNER nhid $V0",
            [0, 3, 1, 0],
        ),
        (
            "ip nexthop replace id $V0 group $V1/$V2/$V3,2",
            [0, 1, 1, 2],
        ),
        ("ip nexthop del id $V1", [0, 0, 1, 2]),
        (
            "ip nexthop add id $V9 group $V2/$V3 type resilient buckets 8; $IP route replace $INNER nhid $V9",
            [0, 0, 1, 1],
        ),
        ("world:ip link set p2 down", [0, 0, 0, 1]),
    ] {
        match script {
            "repair" => story.twins.repair().and_then(|()| story.twins.settle())?,
            script => story.run(script)?,
        }
        for family in Family::BOTH {
            check_spread(&mut story, family, weights)
                .with_context(|| format!("{family}, after `{script}`"))?;
        }
    }
    Ok(())
}

fn check_spread(story: &mut Story, family: Family, weights: [usize; PORTS]) -> Result<()> {
    let (g, router) = (&mut story.generator, &story.twins.subject.router);
    let flows: Vec<_> = (0..FLOWS)
        .map(|_| Frame::udp(0, g.sender(family, 0), g.within(inner(family)), 100))
        .collect();
    let before = router.forwarded_by_linux()?;
    let mut ports_by_flow = BTreeMap::<_, Vec<_>>::new();
    for frame in story
        .twins
        .through_ripwire(&[flows.clone(), flows].concat())?
    {
        ports_by_flow
            .entry(frame.bytes[14..].to_vec())
            .or_default()
            .push(frame.port);
    }
    ensure!(
        router.forwarded_by_linux()? == before,
        "Linux forwarded some"
    );
    ensure!(
        ports_by_flow
            .values()
            .all(|ports| ports.len() == 2 && ports[0] == ports[1]),
        "a flow was split"
    );
    for (port, weight) in weights.into_iter().enumerate() {
        let share = weight as f64 / weights.iter().sum::<usize>() as f64;
        let flows = ports_by_flow
            .values()
            .filter(|ports| ports[0] == port)
            .count() as f64;
        // Each router seeds its hash by chance. Five standard deviations fail once in a million.
        let leeway = 5.0 * (FLOWS as f64 * share * (1.0 - share)).sqrt();
        ensure!(
            (flows - FLOWS as f64 * share).abs() <= leeway,
            "p{port} took {flows} of {FLOWS} flows"
        );
    }
    Ok(())
}
