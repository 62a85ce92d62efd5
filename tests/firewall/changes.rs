//! What is compiled never outlives the rules that it came from.

use std::io::Write;
use std::process::Stdio;

use anyhow::{Context, ensure};
use fastpath::RuleListener;
use firewall::Subject;
use lab::{
    Family, Firewall, HeldThread, Result, Ripwire, Role, Signal, Stream, wait_for, wait_until,
};

use super::rig::{ACCELERATE, line_config, settled};
use crate::support::{Line, in_both_engines, new_lab, require, start};

in_both_engines!(
    a_changed_set_takes_hold,
    rules_are_withdrawn_before_they_are_compiled
);

const BANS: &str = "table inet t {
    set banned { type ipv4_addr; }
    set guessers { type ipv4_addr; }
    chain input { type filter hook input priority 0; ip saddr @guessers drop; }
    chain pass { type filter hook forward priority 0; ip saddr @banned drop; }
}";
const BAN: &str = "add element inet t banned { 10.0.1.2 }";
const UNBAN: &str = "delete element inet t banned { 10.0.1.2 }";

fn accelerating(engine: &str, rules: &str) -> Result<(Line, Ripwire, Stream)> {
    let net = Line::new()?;
    Firewall::nft(&net.router, rules)?;
    let ripwire = start(&net.router, &line_config(engine, ACCELERATE))?;
    net.wait_for_fast_path()?;
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V4))?;
    Ok((net, ripwire, stream))
}

fn wait_until_stopped(stream: &Stream) -> Result<()> {
    wait_until("a run of packets is lost", || {
        let (sent, received) = (stream.sent(), stream.received());
        wait_until("more are sent", || Ok(stream.sent() > sent + 30))?;
        Ok(stream.received() == received)
    })
}

fn wait_until_dropped(ripwire: &Ripwire, stream: &Stream) -> Result<()> {
    let before = ripwire.counted("firewall_drop")?.total();
    wait_until("the fast path drops", || {
        Ok(ripwire.counted("firewall_drop")?.total() > before)
    })?;
    wait_until_stopped(stream)
}

fn a_changed_set_takes_hold(engine: &str) -> Result<()> {
    require!("nft");
    let (net, ripwire, stream) = accelerating(engine, BANS)?;
    Firewall::nft(&net.router, BAN)?;
    wait_until_dropped(&ripwire, &stream)?;
    Firewall::nft(&net.router, UNBAN)?;
    net.wait_for_fast_path()?;

    // As fail2ban does it. Transit never meets this set.
    let before = settled(&ripwire)?["compilations"].clone();
    for host in 1..20 {
        Firewall::nft(
            &net.router,
            &format!("add element inet t guessers {{ 10.9.0.{host} }}"),
        )?;
    }
    assert_eq!(settled(&ripwire)?["compilations"], before);
    Ok(())
}

fn rules_are_withdrawn_before_they_are_compiled(engine: &str) -> Result<()> {
    require!("nft");
    let (net, ripwire, stream) = accelerating(engine, BANS)?;
    // No two of these rules' ranges are alike, so they take millions of judgements.
    let rules = (0..2000).map(|it| {
        let (address, port) = (format!("10.77.{}.{}", it / 250, it % 250), 1000 + it);
        format!(
            "add rule inet t pass ip saddr {address} udp dport {port} accept
            add rule inet t pass udp sport {port} ip daddr {address} drop\n"
        )
    });
    Firewall::nft(&net.router, &(String::from_iter(rules) + BAN))?;
    wait_until_stopped(&stream)?;
    let firewall = &ripwire.json("show status")?["kernel"]["firewall"];
    ensure!(firewall["in_force"] == false, "{firewall}");

    // A compilation that is out of date is given up.
    Firewall::nft(&net.router, &format!("flush ruleset\n{BANS}"))?;
    net.wait_for_fast_path()
}

#[test]
fn a_change_that_is_not_heard_takes_hold() -> Result<()> {
    require!("nft");
    let (net, mut ripwire, stream) = accelerating("xdp", BANS)?;

    // The ban comes after more news than the socket holds.
    let flood = (0..20_000).map(|it| format!("10.9.{}.{}", it / 250, it % 250));
    let flood = format!(
        "add element inet t guessers {{ {} }}",
        Vec::from_iter(flood).join(",")
    );
    ripwire.signal(Role::Control, Signal::STOP)?;
    Firewall::nft(&net.router, &format!("{flood}\n{BAN}"))?;
    ripwire.signal(Role::Control, Signal::CONT)?;
    settled(&ripwire)?;
    ensure!(ripwire.json("route get 10.0.2.2")?["firewall"][0]["verdict"] == "depends");
    wait_until_dropped(&ripwire, &stream)?;
    Firewall::nft(&net.router, UNBAN)?;
    net.wait_for_fast_path()?;

    let old = ripwire.signal(Role::Control, Signal::STOP)?;
    Firewall::nft(&net.router, BAN)?;
    ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, old)?;
    wait_until_dropped(&ripwire, &stream)
}

#[test]
fn a_reload_switches_it_off_and_on() -> Result<()> {
    require!("nft");
    let (net, ripwire, stream) = accelerating("xdp", BANS)?;
    let reload = |keys: &str| {
        ripwire.configure(&line_config("xdp", keys))?;
        ripwire.text("reload")?;
        settled(&ripwire)
    };
    ensure!(reload("")?.is_null());
    assert_eq!(ripwire.json("route get 10.0.2.2")?["to_linux"], "firewall");
    Firewall::nft(&net.router, BAN)?;
    wait_until_stopped(&stream)?;
    assert_eq!(ripwire.counted("firewall_drop")?.total(), 0);

    reload(ACCELERATE)?;
    wait_until_dropped(&ripwire, &stream)?;
    reload(&format!("{ACCELERATE}\nbypass_firewall = true"))?;
    net.wait_for_fast_path()
}

/// That thread can be busy for seconds with a large table of routes.
#[test]
fn plain_routing_ends_without_the_thread_that_publishes_routes() -> Result<()> {
    require!("nft");
    for rules in [BANS, "flush ruleset"] {
        let (net, ripwire, stream) = accelerating("xdp", rules)?;
        settled(&ripwire)?;
        let before = ripwire.counted("firewall")?.total();
        let held = HeldThread::named(ripwire.pid(Role::Control)?, "kernel")?;
        Firewall::nft(&net.router, &format!("{BANS}\n{BAN}"))?;
        wait_until_stopped(&stream)?;
        // The end of the lease would stop it too, for another reason.
        ensure!(ripwire.counted("firewall")?.total() > before);
        drop(held);
        wait_until_dropped(&ripwire, &stream)?;
    }
    Ok(())
}

#[test]
fn word_that_is_lost_behind_an_overflow_counts_too() -> Result<()> {
    require!("nft");
    let router = new_lab()?.router("router")?;
    Firewall::nft(&router, BANS)?;
    let mut listener = router.run(|| Ok(RuleListener::open()?))?;
    let flood = Vec::from_iter((0..20_000).map(|it| format!("10.9.{}.{}", it / 250, it % 250)));
    let flood = format!("add element inet t guessers {{ {} }}", flood.join(","));
    Firewall::nft(&router, &flood)?;
    assert_eq!(listener.hear(None)?, [Subject::Anything]);

    // The rules are read again at once, and the socket is still full.
    let rules = router.run(|| Ok(fastpath::read_rule_set()?))?;
    Firewall::nft(&router, BAN)?;
    let mut is_concerned = false;
    while let subjects = listener.hear(None)?
        && !subjects.is_empty()
    {
        is_concerned |= subjects.iter().any(|it| rules.is_concerned_by(it));
    }
    ensure!(is_concerned);
    Ok(())
}

#[test]
fn a_table_that_goes_with_its_owner_is_missed() -> Result<()> {
    require!("nft");
    let router = new_lab()?.router("router")?;
    let mut nft = router.command("nft");
    let nft = nft.arg("--interactive").stdout(Stdio::null());
    let mut owner = nft.stdin(Stdio::piped()).spawn()?;
    let mut input = owner.stdin.take().context("nft has no input")?;
    let chain = "chain c { type filter hook forward priority 0; policy drop; }";
    writeln!(input, "add table ip t {{ flags owner; {chain}; }}")?;
    let rules = wait_for("the table is there", || {
        let rules = router.run(|| Ok(fastpath::read_rule_set()?))?;
        Ok(rules.is_owned().then_some(rules))
    })?;
    let mut listener = router.run(|| Ok(RuleListener::open()?))?;
    wait_until("its word has passed", || {
        Ok(listener.hear(Some(&rules))?.is_empty())
    })?;

    drop(input);
    owner.wait()?;
    wait_until("the listener misses the table", || {
        Ok(listener.hear(Some(&rules))? == [Subject::Anything])
    })
}
