//! How long traffic is lost when a path fails.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use lab::{Family, Lab, Node, Pace, Stream, Switch, attach_host, join, wait_within};

use super::contender::{Contender, Tuning};
use super::{CUT_OFF, QUIET};

const RING: u8 = 5;
const ALICE: u8 = 101;
const BOB: u8 = 102;

/// Cuts the link between the two routers of a ring that have the hosts, after the ring has been
/// at rest for `rest`.
pub fn ring(contender: Contender, rest: Duration) -> Result<Duration> {
    let lab = Lab::new()?;
    let nodes = (1..=RING).map(|number| lab.router(&format!("r{number}")));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    let mut links = Vec::new();
    for ((network, node), next) in (1..).zip(&nodes).zip(nodes.iter().cycle().skip(1)) {
        links.push(join(network, (node, "east"), (next, "west"))?);
    }
    let hosts = Hosts::attach(&nodes[0], &nodes[1])?;
    let launch = |node| contender.launch(node, &["west", "east"], Tuning::None);
    let _routers = nodes.iter().map(launch).collect::<Result<Vec<_>>>()?;
    nodes.iter().try_for_each(Hosts::wait_until_known)?;
    sleep(rest);
    hosts.outage(|| links[0].0.set_up(false))
}

/// Two routers behind a switch, with a longer way round through a third, lose each other.
pub fn silent_neighbor(contender: Contender) -> Result<Duration> {
    let lab = Lab::new()?;
    let nodes = [
        lab.router("near")?,
        lab.router("far")?,
        lab.router("detour")?,
    ];
    let [near, far, detour] = &nodes;
    let switch = Switch::new(&lab, 1)?;
    switch.plug(1, (near, "east"))?;
    switch.plug(2, (far, "west"))?;
    join(2, (far, "east"), (detour, "west"))?;
    join(3, (detour, "east"), (near, "west"))?;
    let hosts = Hosts::attach(near, far)?;
    let launch = |node| contender.launch(node, &["west", "east"], Tuning::Bfd);
    let _routers = nodes.iter().map(launch).collect::<Result<Vec<_>>>()?;
    nodes.iter().try_for_each(Hosts::wait_until_known)?;
    sleep(QUIET);
    hosts.outage(|| switch.silence(2))
}

struct Hosts {
    alice: Node,
    bob: Node,
}

impl Hosts {
    fn attach(alices_router: &Node, bobs_router: &Node) -> Result<Self> {
        let lab = alices_router.lab();
        let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
        attach_host(ALICE, (alices_router, "hosts"), &alice)?;
        attach_host(BOB, (bobs_router, "hosts"), &bob)?;
        Ok(Self { alice, bob })
    }

    fn wait_until_known(router: &Node) -> Result<()> {
        for prefix in Family::BOTH
            .iter()
            .flat_map(|it| [it.network(ALICE), it.network(BOB)])
        {
            wait_within(CUT_OFF, "the routers converge", || router.route(prefix))?;
        }
        Ok(())
    }

    /// The longest gap that `fault` tears in any of four streams: each way, in each family.
    fn outage(&self, fault: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let pace = Pace {
            per_second: 200,
            ..Pace::default()
        };
        let mut streams = Vec::new();
        for family in Family::BOTH {
            streams.push(Stream::paced(
                &self.alice,
                &self.bob,
                family.address(BOB, 2),
                pace,
            )?);
            streams.push(Stream::paced(
                &self.bob,
                &self.alice,
                family.address(ALICE, 2),
                pace,
            )?);
        }
        streams.iter().try_for_each(|stream| stream.wait_for(20))?;
        fault()?;
        let goals: Vec<_> = streams
            .iter()
            .map(|stream| stream.received() + 100)
            .collect();
        let healed = || {
            streams
                .iter()
                .zip(&goals)
                .all(|(it, &goal)| it.received() >= goal)
        };
        if wait_within(CUT_OFF, "traffic returns", || Ok(healed().then_some(()))).is_err() {
            return Ok(CUT_OFF);
        }
        let outages = streams
            .into_iter()
            .map(|it| Ok(it.finish()?.longest_outage));
        let outages = outages.collect::<Result<Vec<_>>>()?;
        Ok(outages.into_iter().max().unwrap_or_default())
    }
}
