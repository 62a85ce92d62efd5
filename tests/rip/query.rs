//! `ripwire query`, and the answers that ripwire gives to others' queries.

use lab::Family::{self, V4};
use lab::{Daemon, Result, Ripwire};
use serde_json::Value;

use super::keys::{SECRET, key, kinds};
use super::star::{Star, config, hub_config, row, stub};
use super::with_both_peers;
use crate::support::{RIPWIRE, require};

with_both_peers!(a_peer_is_asked_with_and_without_a_running_router);

fn metric(answer: &Value, prefix: lab::IpNet) -> Result<Value> {
    Ok(row(answer, "prefix", prefix)?["metric"].clone())
}

/// Asks `router` for its whole table, and then for its stub and a prefix that it lacks.
fn ask(
    requester: &Ripwire,
    router: impl std::fmt::Display,
    stub: lab::IpNet,
    family: Family,
) -> Result<()> {
    assert_eq!(
        metric(&requester.json(&format!("query {router}"))?, stub)?,
        1
    );
    let unknown = family.network(99);
    let answer = requester.json(&format!("query {router} {stub} {unknown}"))?;
    assert_eq!(answer.as_array().map(Vec::len), Some(2), "{answer}");
    assert_eq!(
        (metric(&answer, stub)?, metric(&answer, unknown)?),
        (1.into(), 16.into())
    );
    Ok(())
}

fn a_peer_is_asked_with_and_without_a_running_router(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let (ours, theirs) = match daemon {
        Daemon::Bird => (key("md5", SECRET), kinds(daemon).remove(1).1),
        // FRR 8.4 gives no usable answer to a signed request.
        Daemon::Frr => Default::default(),
    };
    let peer = star.peer_with(daemon, 1, |peer| peer.rip_interface = theirs)?;
    let mut ripwire = star.start("", &[&ours])?;
    star.wait_for_exchange(1, &peer)?;
    for family in Family::BOTH {
        ask(&ripwire, family.address(1, 2), stub(family, 1), family)?;
    }

    ripwire.stop()?;
    // The key is found by way of a pattern too.
    ripwire.configure(&config("", [("p*", &ours)]))?;
    ask(&ripwire, V4.address(1, 2), stub(V4, 1), V4)?;
    let link_local = star.spoke(1).port("eth0")?.wait_for_link_local()?;
    ask(&ripwire, link_local, stub(Family::V6, 1), Family::V6)
}

#[test]
fn ripwire_answers_a_host_with_a_large_table_and_silence_is_an_error() -> Result<()> {
    require!();
    let star = Star::new(1)?;
    star.announce(0, V4.many_prefixes(2000))?;
    let host = Ripwire::new(star.spoke(1), RIPWIRE, &config("", [("eth0", "")]))?;
    let failure = host
        .text("query 10.0.1.1 --timeout 200ms")
        .unwrap_err()
        .to_string();
    assert!(failure.contains("no answer from 10.0.1.1"), "{failure}");

    let _ripwire = Ripwire::start(&star.hub, RIPWIRE, &hub_config("", &[""]))?;

    for family in Family::BOTH {
        ask(&host, family.address(1, 1), stub(family, 0), family)?;
    }
    let table = host.json("query 10.0.1.1")?;
    assert!(table.as_array().is_some_and(|routes| routes.len() > 2000));
    Ok(())
}
