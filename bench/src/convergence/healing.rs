//! How long traffic is lost when a path fails.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use lab::{Family, Lab, Node, Pace, Port, Stream, Switch, attach_host, join, wait_within};

use super::contender::{Contender, Tuning};
use super::{CUT_OFF, QUIET};

const RING: u8 = 5;
const ALICE: u8 = 101;
const BOB: u8 = 102;

/// Cuts the link between the two routers of a ring that have the hosts, after the ring has been
/// at rest for `rest`.
pub fn ring(contender: Contender, rest: Duration) -> Result<Duration> {
    let lab = Lab::new()?;
    let Ring { nodes, links } = Ring::new(&lab)?;
    let hosts = Hosts::attach(&nodes[0], &nodes[1])?;
    let launch = |node| contender.launch(node, &["west", "east"], Tuning::None);
    let _routers = nodes.iter().map(launch).collect::<Result<Vec<_>>>()?;
    nodes.iter().try_for_each(Hosts::wait_until_known)?;
    sleep(rest);
    hosts.outage(|| links[0].set_up(false))
}

/// Cuts a ring as [`ring`] does, and soon after it has healed cuts the new path too, in its middle.
/// A sixth router leads round that link. So the second fault's news takes the links that the first's
/// has just taken.
pub fn second_fault(contender: Contender, rest: Duration) -> Result<Duration> {
    let lab = Lab::new()?;
    let Ring { nodes, links } = Ring::new(&lab)?;
    let detour = lab.router("detour")?;
    join(RING + 1, (&nodes[2], "north"), (&detour, "west"))?;
    join(RING + 2, (&detour, "east"), (&nodes[3], "north"))?;
    let hosts = Hosts::attach(&nodes[0], &nodes[1])?;
    let nodes = Vec::from_iter(nodes.iter().chain([&detour]));
    let launch = |(place, node): (usize, &&Node)| {
        let ports: &[_] = match place {
            2 | 3 => &["west", "east", "north"],
            _ => &["west", "east"],
        };
        contender.launch(node, ports, Tuning::None)
    };
    let routers = nodes.iter().enumerate().map(launch);
    let _routers = routers.collect::<Result<Vec<_>>>()?;
    nodes.into_iter().try_for_each(Hosts::wait_until_known)?;
    sleep(rest);
    if hosts.heal(|| links[0].set_up(false))?.is_none() {
        return Ok(CUT_OFF);
    }
    hosts.outage(|| links[2].set_up(false))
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

struct Ring {
    nodes: Vec<Node>,
    /// Each router's end of its link to the next.
    links: Vec<Port>,
}

impl Ring {
    fn new(lab: &Lab) -> Result<Self> {
        let nodes = (1..=RING).map(|number| lab.router(&format!("r{number}")));
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        let mut links = Vec::new();
        for ((network, node), next) in (1..).zip(&nodes).zip(nodes.iter().cycle().skip(1)) {
            links.push(join(network, (node, "east"), (next, "west"))?.0);
        }
        Ok(Self { nodes, links })
    }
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

    /// The longest gap that `fault` tears in any stream.
    fn outage(&self, fault: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let Some(streams) = self.heal(fault)? else {
            return Ok(CUT_OFF);
        };
        let outages = streams
            .into_iter()
            .map(|it| Ok(it.finish()?.longest_outage));
        let outages = outages.collect::<Result<Vec<_>>>()?;
        Ok(outages.into_iter().max().unwrap_or_default())
    }

    /// Runs four streams, each way in each family, for 0.1 s before `fault` and until they have
    /// been back for 0.5 s. `None` if the cut-off comes first.
    fn heal(&self, fault: impl FnOnce() -> Result<()>) -> Result<Option<Vec<Stream>>> {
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
        let returned = wait_within(CUT_OFF, "traffic returns", || Ok(healed().then_some(())));
        Ok(returned.is_ok().then_some(streams))
    }
}
