//! More connections than this machine's conntrack may hold, written straight into a flow table.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use dataplane::{MappedFlows, Maps};
use fastpath::flow_table::{Table, blocks_for};
use forward::flow::Tuple;
use forward::layout::{Path, State};
use lab::circuit::Flow;

use crate::testbed::Testbed;

const UDP: u8 = 17;
const LEASE: Duration = Duration::from_secs(120);

/// Replaces the flow table of a running ripwire by one that masquerades these flows behind `source`.
pub fn plant(testbed: &Testbed, flows: impl Iterator<Item = Flow>, source: IpAddr) -> Result<()> {
    let ripwire = testbed.ripwire.as_ref().context("no ripwire")?;
    let maps = Maps::open(ripwire.pin_dir())?;
    // The control process too adds them in another order than their packets come in.
    let mut flows = Vec::from_iter(flows);
    fastrand::Rng::with_seed(7).shuffle(&mut flows);
    let capacity = u32::try_from(flows.len())?.next_power_of_two();
    let mut table = Table::new(MappedFlows::create(blocks_for(capacity))?, capacity);
    let generation = table.generation(maps.state().get(State::FIREWALL_GENERATION));
    let [west, east] = [&testbed.circuit.west, &testbed.circuit.east].map(|port| port.index());
    let paths = [(west, east), (east, west)].map(|(ingress, egress)| Path { ingress, egress });
    for flow in flows {
        let public = SocketAddr::new(source, flow.source.port());
        let tuples = [
            Tuple::new(UDP, flow.source, flow.destination),
            Tuple::new(UDP, flow.destination, public),
        ];
        // The few that meet a full bucket stay in Linux, as they would otherwise.
        if let Some(number) = table.insert(tuples) {
            table.connection(number).permit(paths, generation);
        }
    }
    table.trust_until(linux::clock::uptime() + LEASE);
    Ok(maps.publish_flows(&table.memory)?)
}
