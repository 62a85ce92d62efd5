//! How long news takes to cross a chain of routers.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use lab::{Family, IpNet, Lab, Node, Route, attach_host, join, wait_within};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::contender::{Contender, Tuning};
use super::{CUT_OFF, QUIET};

const CHAIN: u8 = 8;
const HOSTS: u8 = 100;
const WITHDRAWN_AFTER: Duration = Duration::from_millis(500);

pub struct Crossing {
    pub announcement: Duration,
    pub withdrawal: Duration,
}

/// Adds a route to the first router's kernel and removes it half a second after it has reached
/// the last router's, once a round.
pub fn chain(contender: Contender, rounds: u8) -> Result<Vec<Crossing>> {
    let lab = Lab::new()?;
    let nodes = (1..=CHAIN).map(|number| lab.router(&format!("r{number}")));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    for (network, pair) in (1..).zip(nodes.windows(2)) {
        join(network, (&pair[0], "east"), (&pair[1], "west"))?;
    }
    let (first, last, hosts) = (&nodes[0], &nodes[nodes.len() - 1], lab.host("hosts")?);
    attach_host(HOSTS, (first, "west"), &hosts)?;
    lab::link((last, "east"), (&hosts, "eth1"))?;
    let launch = |node| contender.launch(node, &["west", "east"], Tuning::None);
    let _routers = nodes.iter().map(launch).collect::<Result<Vec<_>>>()?;
    for (node, network) in [(last, HOSTS), (first, CHAIN - 1)] {
        wait_within(CUT_OFF, "the chain converges", || {
            node.route(Family::V4.network(network))
        })?;
    }

    let cross = |round| {
        let (prefix, gateway) = (
            Family::V4.network(200 + round),
            Family::V4.address(HOSTS, 2),
        );
        sleep(QUIET);
        let announcement = time(last, libc::RTM_NEWROUTE, prefix, || {
            first.add_route(prefix, gateway)
        })?;
        sleep(WITHDRAWN_AFTER);
        let withdrawal = time(last, libc::RTM_DELROUTE, prefix, || {
            first.delete_route(prefix)
        })?;
        Ok(Crossing {
            announcement,
            withdrawal,
        })
    };
    (0..rounds).map(cross).collect()
}

/// From `cause` until the kernel of `node` sends that kind of news about the prefix.
fn time(
    node: &Node,
    news: u16,
    prefix: IpNet,
    cause: impl FnOnce() -> Result<()>,
) -> Result<Duration> {
    let mut socket = node.netlink()?;
    socket.subscribe(libc::RTNLGRP_IPV4_ROUTE)?;
    let start = Instant::now();
    cause()?;
    let mut arrived = false;
    while let Some(left) = CUT_OFF.checked_sub(start.elapsed()).filter(|_| !arrived) {
        poll(
            &mut [PollFd::new(&socket, PollFlags::IN)],
            Some(&Timespec::try_from(left)?),
        )?;
        socket.receive(|message| {
            arrived |=
                message.kind == news && Route::parse(message).is_some_and(|it| it.prefix == prefix);
        })?;
    }
    Ok(start.elapsed().min(CUT_OFF))
}
