//! Large tables.

use lab::Family::{self, V4};
use lab::{Daemon, IpNet, Node, Result, wait_until};

use super::star::{Star, counters, row, stub};
use super::with_both_peers;
use crate::support::{require, run_alone};

with_both_peers!(ten_thousand_routes_are_all_there_after_the_first_update);

pub fn wait_for_table(node: &Node, table: &[IpNet]) -> Result<()> {
    lab::wait_for(
        &format!("{} has all {} routes", node.name(), table.len()),
        || {
            let routes = node.routes()?;
            let found = routes
                .iter()
                .filter(|it| table.binary_search(&it.prefix).is_ok())
                .count();
            anyhow::ensure!(found == table.len(), "it has {found}");
            Ok(Some(()))
        },
    )
}

fn ten_thousand_routes_are_all_there_after_the_first_update(daemon: Daemon) -> Result<()> {
    run_alone();
    let star = Star::new(1)?;
    let table = Family::BOTH
        .map(|family| family.many_prefixes(10_000))
        .concat();
    star.announce(0, table.clone())?;
    let _peer = star.peer_with(daemon, 1, |peer| peer.frequent_updates = false)?;

    let _ripwire = star.start("", &[""])?;

    wait_for_table(star.spoke(1), &table)
}

#[test]
fn birds_burst_of_ten_thousand_routes_is_taken_whole() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let table = V4.many_prefixes(10_000);
    star.announce(1, table.clone())?;
    let ripwire = star.start("", &[""])?;

    let _peer = star.peer_with(Daemon::Bird, 1, |peer| peer.frequent_updates = false)?;

    wait_for_table(&star.hub, &table)?;
    assert_eq!(counters(&ripwire, "p1")?["receive_overruns"], 0);
    Ok(())
}

#[test]
fn commands_are_answered_while_a_large_table_arrives() -> Result<()> {
    require!();
    let star = Star::new(1)?;
    let table = V4.many_prefixes(30_000);
    star.announce(1, table.clone())?;
    let ripwire = star.start("", &[""])?;
    let _sender = star.ripwire(1, "")?;

    let mut seen_midway = false;
    wait_until("the neighbour has given all its routes", || {
        let neighbor = row(
            &ripwire.json("show neighbors")?,
            "address",
            V4.address(1, 2),
        )?;
        let routes = neighbor["routes"].as_u64().unwrap_or(0);
        seen_midway |= (100..30_000).contains(&routes);
        Ok(routes > 30_000)
    })?;

    assert!(seen_midway);
    wait_for_table(&star.hub, &table)?;
    let listed = ripwire.json("show routes 10.128.0.0/9 --source rip")?;
    assert_eq!(listed.as_array().map(Vec::len), Some(table.len()));
    star.hub.wait_for_route(stub(V4, 1)).map(drop)
}
