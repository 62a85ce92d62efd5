//! Routing to and from a bridged LAN, against the same router with plain cards.

use anyhow::Result;
use lab::circuit::{Circuit, Expected, Gateway, Script};
use lab::{Family, Lab, Port};
use linux::netlink::mac_text;

use super::runner::Runner;
use crate::harness::{Bench, Report, Table};
use crate::prefixes::Version::{self, V4, V6};
use crate::testbed::Contender::{Linux, Xdp};
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 21;

#[derive(Clone, Copy)]
enum Lan {
    West,
    East,
}

const CASES: [(&str, Version, Lan); 3] = [
    ("From a bridged LAN, IPv4", V4, Lan::West),
    ("To a bridged LAN, IPv4", V4, Lan::East),
    ("From a bridged LAN, IPv6", V6, Lan::West),
];

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let columns = ["ripwire `xdp`", "The same with no bridge", "Linux"];
    let mut rates = Table::new("A bridged LAN on one core", "Mpps", columns);
    let mut ratios = Table::new(
        "ripwire `xdp` with a bridge",
        "times the rate of",
        &columns[1..],
    );
    for (case, version, lan) in CASES.into_iter().filter(|it| bench.wants(it.0, false)) {
        bench.progress(case);
        let (lab, workload) = (Lab::new()?, Workload::one_route(version));
        let script = Script::new(64, workload.flows.iter().copied())?;
        let mut runners = Vec::new();
        for (contender, lan) in [(Xdp, Some(lan)), (Xdp, None), (Linux, Some(lan))] {
            let mut testbed = Testbed::new(&lab, contender, &workload)?;
            if let Some(lan) = lan {
                make_lan(&testbed.circuit, lan, &workload)?;
            }
            testbed.launch(bench, "")?;
            let mut runner = Runner::new(bench, testbed, &script, Expected::Routed)?;
            runner.wait_until_it_forwards()?;
            runners.push(runner);
        }
        let rounds = bench.interleave(ROUNDS, &mut runners, Runner::rate)?;
        rates.row(case, rounds.figures()?);
        ratios.row(case, rounds.first_against_others()?);
        runners.iter_mut().try_for_each(Runner::check_own_share)?;
    }
    report.tables.extend([rates, ratios]);
    Ok(())
}

fn make_lan(circuit: &Circuit, lan: Lan, workload: &Workload) -> Result<()> {
    let (router, family) = (circuit.router(), workload.family());
    match lan {
        Lan::West => put_into_bridge(&circuit.west, family, 1).map(drop),
        Lan::East => {
            let gateway = Gateway::FIRST;
            let bridge = put_into_bridge(&circuit.east, family, 2)?;
            bridge.set_neighbours([(gateway.address(family), gateway.mac())])?;
            // The gateway never sends, so the bridge cannot learn where it is.
            let mac = mac_text(gateway.mac());
            router.exec(&format!("bridge fdb add {mac} dev member master static"))?;
            let routes = workload.routes.iter();
            router.add_routes(routes.map(|(to, by)| (*to, by.address(family))))
        }
    }
}

/// The bridge takes over the card's name and addresses.
fn put_into_bridge(card: &Port, family: Family, network: u8) -> Result<Port> {
    let (router, name) = (card.node(), card.state()?.name);
    let mac = card.mac()?;
    card.set_up(false)?;
    card.rename("member")?;
    router.exec("ip address flush dev member")?;
    router.exec(&format!(
        "ip link add {name} up address {} type bridge",
        mac_text(mac)
    ))?;
    router.exec(&format!("ip link set member up master {name}"))?;
    let bridge = router.port(&name)?;
    bridge.add_address(family.on_link(network, 1))?;
    bridge.wait_for_link_local()?;
    Ok(bridge)
}
