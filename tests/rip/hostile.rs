//! Neighbours that send rubbish, too much, or questions from afar.

use std::fs;
use std::time::Duration;

use anyhow::Context;
use lab::Family::V4;
use lab::{Daemon, Result, Ripwire, Role, wait_until};
use serde_json::json;

use super::scripted::{Scripted, WHOLE_TABLE_REQUEST, response};
use super::star::{Star, counters, hub_config, net, reload, row, stub, wait_for_ignored};
use crate::support::require;

#[test]
fn a_neighbours_bad_packets_and_entries_are_counted_by_reason() -> Result<()> {
    require!();
    let star = Star::new(1)?;
    let ripwire = star.start("", &[""])?;
    let neighbor = Scripted::new(star.spoke(1), (V4.address(1, 2), 520), V4.address(1, 1))?;
    let good = response(&[V4.network(50)], 1);
    neighbor.send(&good)?;

    neighbor.send(&good[..10])?;
    neighbor.send(&[&[2, 0], &good[2..]].concat())?;
    neighbor.announce(&[V4.network(51)], 17)?;
    neighbor.announce(
        &[net("127.0.0.0/8"), net("224.0.0.0/24"), V4.network(52)],
        1,
    )?;

    star.hub.wait_for_route(V4.network(52))?;
    let shown = row(&ripwire.json("show neighbors")?, "address", "10.0.1.2")?;
    assert_eq!(
        shown["ignored_packets"],
        json!({ "bad_length": 1, "bad_version": 1 })
    );
    assert_eq!(
        shown["ignored_entries"],
        json!({ "bad_metric": 1, "bad_prefix": 2 })
    );
    assert_eq!(
        (&shown["routes"], &shown["interface"]),
        (&json!(2), &json!("p1"))
    );
    assert!(shown["last_update_ms"].is_u64());
    Ok(())
}

fn resident_megabytes(ripwire: &Ripwire) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", ripwire.pid(Role::Control)?))?;
    let value = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    Ok(value
        .context("no VmRSS")?
        .trim_end_matches("kB")
        .trim()
        .parse::<u64>()?
        / 1024)
}

#[test]
fn a_flood_leaves_memory_bounded_the_log_readable_and_honest_routes_in_place() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(2)?;
    // The flood comes from many addresses of one large subnet.
    star.hub.port("p2")?.add_address("10.1.0.1/16")?;
    star.spoke(2).own("10.1.128.0/17")?;
    star.spoke(2).exec("ip route add 10.1.0.1 dev eth0")?;
    let ripwire = star.start("max_routes = 2000", &["", ""])?;
    let honest = star.peer(Daemon::Bird, 1)?;
    star.wait_for_exchange(1, &honest)?;
    let (memory, lines) = (resident_megabytes(&ripwire)?, ripwire.log().lines().count());

    let table = V4.many_prefixes(125_000);
    let mut random = fastrand::Rng::with_seed(520);
    for (number, prefixes) in (0..=u16::MAX).zip(table.chunks(25)) {
        let [high, low] = number.to_be_bytes();
        let flooder = Scripted::new(
            star.spoke(2),
            ([10, 1, 128 + high, low], 520),
            [10, 1, 0, 1].into(),
        )?;
        let mut packet = response(prefixes, 1);
        flooder.send(&packet)?;
        flooder.send(&WHOLE_TABLE_REQUEST)?;
        flooder.announce(&[stub(V4, 1)], 16)?;
        random.fill(&mut packet[4..]);
        flooder.send(&packet[..random.usize(..packet.len())])?;
    }
    let mut received = json!(null);
    wait_until("the flood has been read", || {
        let now = counters(&ripwire, "p2")?["packets_received"].clone();
        Ok(std::mem::replace(&mut received, now) == received)
    })?;

    assert!(received.as_u64() > Some(5000), "{received}");
    assert!(star.hub.routes()?.len() < 2100);
    assert!(resident_megabytes(&ripwire)? < memory + 20);
    assert!(
        ripwire.log().lines().count() < lines + 200,
        "{}",
        ripwire.log()
    );
    assert_eq!(
        star.hub.wait_for_route(stub(V4, 1))?.gateways,
        [V4.address(1, 2)]
    );
    star.announce(0, [V4.network(50)])?;
    honest.wait_for_route(V4.network(50)).map(drop)
}

#[test]
fn requests_from_off_the_link_are_answered_only_where_allowed_and_not_without_limit() -> Result<()>
{
    require!();
    let star = Star::new(1)?;
    star.hub.add_route(stub(V4, 1), V4.address(1, 2))?;
    let ripwire = star.start("", &[""])?;
    let requester = Scripted::new(star.spoke(1), ([192, 168, 1, 1], 0), V4.address(1, 1))?;
    let silence = Duration::from_millis(200);

    requester.send(&WHOLE_TABLE_REQUEST)?;
    wait_for_ignored(&ripwire, "p1", "query_refused")?;
    assert_eq!(requester.count_received(silence)?, 0);

    reload(
        &ripwire,
        &hub_config("allow_queries_from = ['192.168.1.0/24']", &[""]),
    )?;
    requester.send(&WHOLE_TABLE_REQUEST)?;
    wait_until("an answer comes", || {
        Ok(requester.count_received(silence)? > 0)
    })?;

    for _ in 0..500 {
        requester.send(&WHOLE_TABLE_REQUEST)?;
    }
    wait_for_ignored(&ripwire, "p1", "rate_limited")?;
    assert!(requester.count_received(silence)? < 50);
    Ok(())
}
