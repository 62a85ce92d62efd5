//! What an operator sees of RIP, and `clear`.

use lab::Family::{self, V4};
use lab::{Daemon, Process, Result, Ripwire, wait_until};
use serde_json::{Value, json};

use super::json::assert_documented;
use super::{has_row, outcome};
use crate::rip::keys::{SECRET, key, kinds};
use crate::rip::scripted::Scripted;
use crate::rip::star::{Star, counters, hub_config, net, reload, row, stub, wait_for_metric};
use crate::rip::with_both_peers;
use crate::support::require;

with_both_peers!(routes_are_logged_shown_traced_and_cleared);

fn wait_for_line(ripwire: &Ripwire, text: &str) -> Result<()> {
    wait_until(&format!("the log says {text:?}"), || {
        Ok(ripwire.log().contains(text))
    })
}

/// Returns once the trace has shown a packet, which `prompt` is to cause.
fn trace(ripwire: &Ripwire, arguments: &str, prompt: impl Fn() -> Result<()>) -> Result<Process> {
    let trace = ripwire.spawn(&format!("trace rip {arguments}"))?;
    wait_until("the trace runs", || {
        prompt()?;
        Ok(!trace.log().is_empty())
    })?;
    Ok(trace)
}

fn routes_are_logged_shown_traced_and_cleared(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let [wanted, refused, kept, own] = [50, 51, 52, 53].map(|number| V4.network(number));
    star.announce(1, [wanted, refused])?;
    star.announce(0, [kept, own])?;
    let filters = format!(
        "{}\nimport = {{ deny = [{{ tag = 9 }}, '{refused}'] }}\nexport = {{ deny = ['{kept}'] }}",
        key("password", SECRET)
    );
    let sources = format!(
        "redistribute = [{{ source = 'connected', deny = ['fd02::/16'] }}, \
         {{ source = 'static', deny = [{{ prefix = '{own}', next_hop = '192.168.0.2' }}] }}]"
    );
    star.hub.port("stub")?.add_address(net("fd02::1/64"))?;
    let ripwire = star.start(&sources, &[&filters])?;
    let peer = star.peer_with(daemon, 1, |it| it.rip_interface = kinds(daemon).remove(0).1)?;
    star.wait_for_exchange(1, &peer)?;
    wait_for_metric(&ripwire, wanted, 2)?;
    wait_for_line(&ripwire, "neighbour 10.0.1.2 is up")?;
    let news = "is new: update from 10.0.1.2 cause=update metric=2 via=10.0.1.2%p1";
    wait_for_line(&ripwire, &format!("route {wanted} {news}"))?;

    let text = ripwire.text("show filtered")?;
    let rows = [
        format!("{refused} import p1 10.0.1.2 1 0 deny rule 2, \"{refused}\""),
        format!("{kept} export p1 static 1 0 deny rule 1, \"{kept}\""),
        format!("{own} redistribute - static 1 0 deny rule 1, next_hop = \"192.168.0.2\""),
        "fd02::/64 redistribute - connected 1 0 deny rule 1, \"fd02::/16\"".to_owned(),
    ];
    assert!(rows.iter().all(|row| has_row(&text, row)), "{text}");
    assert_eq!(text.lines().count(), 5, "{text}");
    assert_documented("show filtered", &ripwire.json("show filtered")?)?;

    // The peer has just what is shown, but for the link's own networks.
    let announced = ripwire.json("show announced -i p1")?;
    let learned = peer.routes()?;
    for family in Family::BOTH {
        let own = row(&announced, "prefix", stub(family, 0))?;
        assert_eq!(own["metric"], learned[&stub(family, 0)].metric - 1);
    }
    assert!(row(&announced, "prefix", kept).is_err() && !learned.contains_key(&kept));
    let text = ripwire.text(&format!("show announced {wanted} --neighbor 10.0.1.2"))?;
    let poisoned = format!("{wanted} p1 224.0.0.9 v2 16 0 - split horizon");
    assert!(
        has_row(&text, &poisoned) && text.lines().count() == 2,
        "{text}"
    );

    let ages = || -> Result<[u64; 2]> {
        let route = wait_for_metric(&ripwire, wanted, 2)?;
        let neighbor = row(&ripwire.json("show neighbors")?, "address", "10.0.1.2")?;
        Ok([&route["age_ms"], &neighbor["uptime_ms"]].map(|it| it.as_u64().unwrap_or(0)))
    };
    let (before, since) = (ages()?, std::time::Instant::now());
    let new_routes = ripwire.log().matches("is new").count();
    ripwire.text("restart")?;
    let least = before.map(|age| age + since.elapsed().as_millis() as u64 - 1);
    let after = ages()?;
    assert!(
        after[0] >= least[0] && after[1] >= least[1],
        "{least:?} {after:?}"
    );
    assert_eq!(ripwire.log().matches("is new").count(), new_routes);

    let clear = || ripwire.text("clear routes 10.99.0.0/16").map(drop);
    let (text, json) = (
        trace(&ripwire, "", clear)?,
        trace(&ripwire, "--json", clear)?,
    );
    assert_eq!(
        ripwire.json(&format!("clear routes {wanted}"))?,
        json!({ "routes": 1 })
    );
    wait_for_line(
        &ripwire,
        &format!("route {wanted} is lost: the operator cleared it"),
    )?;
    star.hub.wait_for_route(wanted)?;
    text.wait_for_log(
        "p1 out 10.0.1.1:520 > 224.0.0.9:520 v2 request, whole table, password (hidden)",
    )?;
    text.wait_for_log(&format!("    {refused} metric 1: ignored, filtered"))?;
    json.wait_for_log("filtered")?;
    let lines = json.log();
    let packet = lines.lines().find(|line| line.contains("filtered"));
    let packet: Value = serde_json::from_str(packet.unwrap_or_default())?;
    assert_documented("trace rip", &packet)?;
    assert!(![text.log(), lines, ripwire.log()].concat().contains(SECRET));

    wait_for_metric(&ripwire, wanted, 2)?;
    let cleared = ripwire.json("clear neighbors 10.0.1.2")?;
    assert_eq!(cleared, json!({ "neighbors": 1 }));
    wait_for_line(
        &ripwire,
        "neighbour 10.0.1.2 is down: the operator cleared it",
    )?;
    assert!(ages()?[1] < since.elapsed().as_millis() as u64);

    star.spoke(1).exec(&format!("ip route del {wanted}"))?;
    wait_for_line(
        &ripwire,
        &format!("route {wanted} is lost: 10.0.1.2 withdrew it"),
    )?;
    reload(&ripwire, &hub_config("", &[key("password", SECRET)]))?;
    assert_eq!(ripwire.json("show filtered")?, json!([]));

    for (command, code) in [
        ("show announced -i p9", 2),
        ("show filtered --vrf blue", 1),
        ("clear routes --vrf blue", 1),
        ("clear routes -i p9", 2),
        ("clear routes ::/0 --neighbor 10.0.1.2", 2),
        ("clear neighbors 10.0.1.9", 1),
        ("clear counters -i p9", 2),
        ("trace rip -i p9", 2),
    ] {
        let (exit, message) = outcome(&mut ripwire.command(command))?;
        assert_eq!(exit, Some(code), "{command}: {message}");
    }
    assert!(!ripwire.log().contains("in the VRF blue"));
    Ok(())
}

#[test]
fn a_large_table_fills_neither_the_log_nor_a_trace_that_is_not_read() -> Result<()> {
    require!();
    let star = Star::new(1)?;
    let ripwire = star.start("", &[""])?;
    let neighbor = Scripted::new(star.spoke(1), (V4.address(1, 2), 520), V4.address(1, 1))?;
    let speak = || neighbor.announce(&[V4.network(50)], 1);
    let mut trace = trace(&ripwire, "--neighbor 10.0.1.2", speak)?;
    trace.signal(lab::Signal::STOP)?;

    let received =
        || Ok::<_, anyhow::Error>(counters(&ripwire, "p1")?["packets_received"].as_u64());
    for part in V4.many_prefixes(10_000).chunks(1000) {
        let before = received()?;
        (part.chunks(5)).try_for_each(|it| neighbor.announce(it, 1))?;
        wait_until("RIP goes on", || Ok(received()? > before))?;
    }
    trace.signal(lab::Signal::CONT)?;
    wait_until("the trace tells of a gap", || {
        speak()?;
        Ok(trace.log().contains("packets are missing here"))
    })?;
    let lines = ripwire.log().matches(" is new: ").count();
    assert!((50..=150).contains(&lines), "{lines}");
    wait_for_line(&ripwire, "more changes of routes were left out")
}

#[test]
fn a_cleared_neighbor_keeps_its_bfd_session_and_gets_its_routes_back() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let ripwire = star.start("", &["bfd = true\nbfd_interval = '1s'"])?;
    let bird = star.peer_with(Daemon::Bird, 1, |it| *it = it.clone().with_bird_bfd())?;
    let wait_until_all_is_well = || {
        wait_until("both BFD sessions are up", || {
            let neighbors = ripwire.json("show neighbors")?;
            Ok([0, 1]
                .iter()
                .all(|&it| neighbors[it]["bfd"]["state"] == "up"))
        })?;
        star.wait_for_exchange(1, &bird)
    };
    wait_until_all_is_well()?;
    assert_eq!(ripwire.json("clear neighbors")?, json!({ "neighbors": 2 }));
    wait_until_all_is_well()?;
    wait_until("both are up again", || {
        Ok(ripwire
            .log()
            .matches("is up: it has sent an update")
            .count()
            == 4)
    })?;
    let log = ripwire.log();
    assert!(!log.contains("shut the session down"), "{log}");
    Ok(())
}
