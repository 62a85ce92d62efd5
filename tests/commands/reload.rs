//! Changing a running router.

use std::time::Duration;

use lab::{
    Daemon, Deletions, Family, Peer, PeerConfig, Result, Ripwire, Role, Signal, join, wait_until,
};

use super::monitoring::scrape;
use super::outcome;
use crate::faults::Traffic;
use crate::support::{
    Chain, Line, config, in_both_engines, new_lab, require, start, wait_for_fast_path,
};

in_both_engines!(ports_come_and_go_and_the_others_lose_nothing);

fn ports_come_and_go_and_the_others_lose_nothing(engine: &str) -> Result<()> {
    require!("birdc");
    let net = Chain::new()?;
    let carol = net.router.lab().host("carol")?;
    let (south, _) = lab::attach_host(4, (&net.router, "south"), &carol)?;
    let peer = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
    let ripwire = start(&net.router, &config(engine, &["west", "east"]))?;
    net.wait_for_fast_path()?;
    let (traffic, mut deletions) = (
        Traffic::start(&net.alice, &net.bob, Chain::bob)?,
        Deletions::watch(&net.router)?,
    );

    ripwire.configure(&config(engine, &["west", "east", "south"]))?;
    let printed = ripwire.text("reload")?;
    assert!(
        printed.starts_with("+ interface")
            && printed.contains("south")
            && !printed.contains("west"),
        "{printed}"
    );
    peer.wait_for_route(Family::V6.network(4))?;
    wait_until("south is served", || {
        Ok(
            ripwire.json("route get 10.0.4.2")?["next_hops"][0]["interface"] == "south"
                && south.state()?.xdp_program.is_some(),
        )
    })?;

    ripwire.configure(&config(engine, &["west", "east"]))?;
    ripwire.signal(Role::Supervisor, Signal::HUP)?;
    peer.wait_for_withdrawal(Family::V6.network(4))?;
    wait_until("south is detached", || {
        Ok(south.state()?.xdp_program.is_none())
    })?;

    let other = if engine == "xdp" { "afxdp" } else { "xdp" };
    ripwire.configure(&config(other, &["west", "east"]))?;
    ripwire.text("reload")?;
    wait_until("the other engine forwards", || {
        Ok(ripwire.json("show status")?["dataplane"]["engine"] == other)
    })?;

    assert_eq!(deletions.take()?, []);
    traffic.loses_nothing("three reloads")
}

fn cost(ripwire: &Ripwire) -> Result<u64> {
    Ok(ripwire.json("show interfaces")?[1]["cost"]
        .as_u64()
        .unwrap_or(0))
}

fn with_cost(cost: u8) -> String {
    config("xdp", &["west", "east"]) + &format!("cost = {cost}\n")
}

#[test]
fn a_broken_file_changes_nothing_not_even_after_a_crash() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = start(&net.router, &with_cost(2))?;
    ripwire.configure(&(with_cost(3) + "pasive = true\n"))?;

    let (code, message) = outcome(&mut ripwire.command("reload"))?;
    assert!(
        code == Some(3) && message.contains("did you mean `passive`"),
        "{message}"
    );
    ripwire.signal(Role::Supervisor, Signal::HUP)?;
    ripwire.supervisor()?.wait_for_log("pasive")?;
    let killed = ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;

    assert_eq!(cost(&ripwire)?, 2);
    Ok(())
}

#[test]
fn a_reload_rolls_back_unless_it_is_confirmed() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = start(&net.router, &with_cost(2))?;
    ripwire.configure(&with_cost(3))?;
    assert!(
        ripwire
            .text("reload --confirm-within 1h")?
            .contains("cost = 3 (was 2)")
    );
    ripwire.text("confirm")?;
    assert!(ripwire.json("show status")?["rollback_in_ms"].is_null());
    assert_eq!(
        (cost(&ripwire)?, outcome(&mut ripwire.command("confirm"))?.0),
        (3, Some(1))
    );

    ripwire.configure(&with_cost(4))?;
    assert_eq!(
        ripwire.json("reload --confirm-within 3s")?["changes"][0]["new"],
        "4"
    );
    let killed = ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;
    wait_until("it has rolled back", || Ok(cost(&ripwire)? == 3))
}

#[test]
fn a_reload_that_cancels_a_rollback_says_so() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = start(&net.router, &with_cost(2))?;
    let cancelled = "rollback is cancelled";
    for _ in 0..2 {
        assert!(
            !ripwire
                .text("reload --confirm-within 1h")?
                .contains(cancelled)
        );
    }
    ripwire.signal(Role::Supervisor, Signal::HUP)?;
    ripwire.supervisor()?.wait_for_log(cancelled)?;

    ripwire.text("reload --confirm-within 1h")?;
    assert!(ripwire.text("reload")?.contains(cancelled));
    assert_eq!(ripwire.json("reload")?["rollback_cancelled"], false);
    Ok(())
}

#[test]
fn a_file_that_differs_from_what_runs_is_pointed_out() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = start(&net.router, &with_cost(2))?;
    ripwire.configure(&with_cost(3))?;
    ripwire.text("reload --confirm-within 1ms")?;
    wait_until("it has rolled back", || Ok(cost(&ripwire)? == 2))?;
    for command in ["show status", "doctor", "restart"] {
        let (_, printed) = outcome(&mut ripwire.command(command))?;
        assert!(printed.contains("the file differs"), "{command}: {printed}");
    }
    assert!(scrape(&net.router, "127.0.0.1")?.contains("ripwire_file_differs 1"));

    for (rest, differs) in [("# A comment.", false), ("broken", true)] {
        ripwire.configure(&(with_cost(2) + rest))?;
        assert_eq!(ripwire.json("show status")?["file_differs"], differs);
    }
    Ok(())
}

/// ```text
/// alice ── left ─┬─ ripwire ─┬─ right ── bob
///                └─ spare ───┘
/// ```
/// The others are BIRD, and the way by the spare costs more.
#[test]
fn drain_moves_traffic_to_another_router_without_loss() -> Result<()> {
    require!("birdc");
    let lab = new_lab()?;
    let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
    let [left, right, main, spare] = [
        lab.router("left")?,
        lab.router("right")?,
        lab.router("main")?,
        lab.router("spare")?,
    ];
    lab::attach_host(1, (&left, "lan"), &alice)?;
    lab::attach_host(2, (&right, "lan"), &bob)?;
    for (network, middle) in [(3, &main), (5, &spare)] {
        join(network, (&left, middle.name()), (middle, "west"))?;
        join(network + 1, (&right, middle.name()), (middle, "east"))?;
    }
    let costly = PeerConfig {
        rip_interface: "metric 2;".into(),
        ripng_interface: "metric 2;".into(),
        ..PeerConfig::on(&["west", "east"])
    };
    let edge = PeerConfig::on(&["main", "spare"]);
    let peers = [(&left, &edge), (&right, &edge), (&spare, &costly)]
        .map(|(node, config)| Peer::start(Daemon::Bird, node, config))
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let ripwire = start(&main, &config("xdp", &["west", "east"]))?;
    let wait_for_way = |port: &str| {
        wait_until(&format!("the way is by {port}"), || {
            let routes =
                left.exec("ip route get 10.0.2.2")? + &left.exec("ip route get fd00:2::2")?;
            Ok(routes.matches(&format!("dev {port}")).count() == 2)
        })
    };
    wait_for_way("main")?;
    wait_for_fast_path(&alice, &main, &bob, Line::bob)?;
    wait_until("the spare offers a way", || {
        Ok(peers[0]
            .command("show rip neighbors")?
            .matches("spare")
            .count()
            == 2
            && spare.route(Family::V6.network(2))?.is_some())
    })?;
    let traffic = Traffic::start(&alice, &bob, Line::bob)?;
    // Two of the spare's updates.
    traffic.flows_for(Duration::from_secs(2))?;

    ripwire.text("drain")?;
    wait_for_way("spare")?;
    assert_eq!(ripwire.json("show status")?["rip"]["draining"], true);
    // Past the second step, in which the routes are withdrawn.
    traffic.flows_for(Duration::from_secs(2))?;
    ripwire.text("undrain")?;
    wait_for_way("main")?;

    traffic.loses_nothing("drain and undrain")
}
