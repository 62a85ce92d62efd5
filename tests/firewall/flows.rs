//! Connections on the fast path, and what conntrack makes of them.

use std::io::{Read, Write};
use std::net::{Shutdown, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Result, Role, Signal, wait_for, wait_until};

use super::flows_rig::{Conversation, Gateway, Tcp, Udp, outbound, rules};
use super::rig::line_config;
use crate::support::{Line, in_both_engines, project_file, require};

in_both_engines!(
    changes_take_hold_of_running_flows,
    a_closed_connection_closes_in_conntrack
);

fn changes_take_hold_of_running_flows(engine: &str) -> Result<()> {
    require!("nft", "conntrack");
    let gateway = Gateway::start(engine)?;
    let nft = |script: &str| Firewall::nft(&gateway.net.router, script);
    let udp: Udp = gateway.outbound(Family::V4)?;
    let [[client, server], _] = udp.ends()?;
    let stops = |what| wait_until(what, || Ok(!udp.gets_through()? && !udp.gets_through()?));
    let resumes = || {
        wait_until("it passes again", || udp.gets_through())?;
        gateway.accelerate(|| udp.exchange())
    };
    resumes()?;

    nft(&format!(
        "add element inet t banned {{ {} }}",
        server.port()
    ))?;
    stops("the set takes hold")?;
    nft("flush set inet t banned")?;
    resumes()?;

    // No rule has read a connection's mark so far.
    nft("add rule inet t first ct mark 7 drop
        add chain inet t own { type filter hook output priority 0; }
        add rule inet t own ct state related ct mark set 7")?;
    resumes()?;
    // The router's ICMP error belongs to the connection, and marks it with no change of the rules.
    udp.client.set_ttl(1)?;
    udp.client.send(b"?")?;
    udp.client.set_ttl(64)?;
    wait_until("conntrack has the mark", || {
        Ok(gateway
            .tracked("udp", client)?
            .is_some_and(|it| it.0.contains("mark=7")))
    })?;
    is_withdrawn_at_once(&gateway)?;
    stops("the mark takes hold")?;
    nft("flush chain inet t first")?;
    resumes()?;

    gateway.conntrack(&format!("-D -p udp --sport {}", client.port()))?;
    is_withdrawn_at_once(&gateway)?;
    udp.server.send(b"?")?;
    udp.client
        .set_read_timeout(Some(Duration::from_millis(100)))?;
    ensure!(
        udp.client.recv(&mut [0]).is_err(),
        "a reply has outlived its connection"
    );
    Ok(())
}

/// The thread that answers `show flows` takes in the waiting events between two answers.
fn is_withdrawn_at_once(gateway: &Gateway) -> Result<()> {
    gateway.ripwire.json("show flows")?;
    let list = gateway.ripwire.json("show flows")?;
    let mut flows = list["flows"].as_array().context("no list")?.iter();
    ensure!(
        !flows.any(|it| it["accelerated"] == true && it["egress"] == "east"),
        "{list:#}"
    );
    Ok(())
}

fn a_closed_connection_closes_in_conntrack(engine: &str) -> Result<()> {
    require!("nft", "conntrack");
    let gateway = Gateway::start(engine)?;
    for family in Family::BOTH {
        let tcp: Tcp = gateway.outbound(family)?;
        let client = tcp.client()?;
        gateway.accelerate(|| tcp.exchange())?;
        (&tcp.client).write_all(&[7; 20_000])?;
        tcp.client.shutdown(Shutdown::Write)?;
        ensure!((&tcp.server).read_to_end(&mut Vec::new())? == 20_000);
        drop(tcp.server);
        wait_until("it is in TIME_WAIT", || {
            let (line, timeout) = gateway.tracked("tcp", client)?.context("it has gone")?;
            Ok(line.contains("TIME_WAIT") && timeout <= 120)
        })?;
    }
    wait_until("the table is empty", || {
        Ok(gateway.table()?["accelerated"] == 0)
    })
}

#[test]
fn a_busy_flow_lives_on_and_an_idle_one_keeps_linuxs_timeout() -> Result<()> {
    require!("nft", "conntrack");
    let gateway = Gateway::start("xdp")?;
    gateway.set_timeout("udp_timeout", 2)?;
    gateway.set_timeout("udp_timeout_stream", 3)?;
    let (udp, tcp): (Udp, Tcp) = (gateway.outbound(Family::V6)?, gateway.outbound(Family::V4)?);
    gateway.accelerate(|| udp.exchange().and_then(|()| tcp.exchange()))?;

    // The masqueraded port is random, so a new entry would not reach the server's socket.
    let started = Instant::now();
    wait_until("it has outlived both timeouts", || {
        udp.exchange()?;
        Ok(started.elapsed() > Duration::from_secs(4))
    })?;
    let (line, timeout) = gateway
        .tracked("udp", udp.client()?)?
        .context("it has expired")?;
    ensure!(line.contains("ASSURED") && timeout <= 3, "{line}");
    wait_until("it expires", || {
        Ok(gateway.tracked("udp", udp.client()?)?.is_none())
    })?;

    let (line, timeout) = gateway
        .tracked("tcp", tcp.client()?)?
        .context("it has expired")?;
    ensure!((431_000..431_999).contains(&timeout), "{line}");
    Ok(())
}

#[test]
fn a_connection_without_events_is_polled() -> Result<()> {
    require!("nft", "conntrack");
    let net = Line::new()?;
    Firewall::nft(&net.router, &rules())?;
    net.router.sysctl("netfilter/nf_conntrack_events", "0")?;
    let tcp: Tcp = outbound(&net, Family::V4)?;
    let gateway = Gateway::on(net, "xdp")?;
    gateway.accelerate(|| tcp.exchange())?;
    assert_eq!(gateway.table()?["polled"], 1);
    gateway.conntrack("-F")?;
    wait_until("it has gone", || Ok(gateway.table()?["polled"] == 0))
}

#[test]
fn a_hairpin_is_accelerated_where_linux_sends_no_redirect() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
    Firewall::nft(&net.router, &rules())?;
    for interface in ["all", "west"] {
        (net.router).sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
    }
    let gateway = Gateway::on(net, "xdp")?;
    let (alice, own) = (&gateway.net.alice, (Line::alice(Family::V4), 8000));
    let tcp = Tcp::open(
        alice,
        alice,
        own.into(),
        Some((Family::V4.address(2, 1), 8080).into()),
    )?;
    gateway.accelerate(|| tcp.exchange())
}

#[test]
fn a_masqueraded_flow_ends_when_its_egress_changes() -> Result<()> {
    require!("nft", "conntrack");
    let gateway = Gateway::start("xdp")?;
    let udp: Udp = gateway.outbound(Family::V4)?;
    gateway.accelerate(|| udp.exchange())?;
    (gateway.net.router).sysctl("ipv4/conf/west/send_redirects", "0")?;
    (gateway.net.router).sysctl("ipv4/conf/all/send_redirects", "0")?;
    let (client, port) = (udp.client()?, udp.server.peer_addr()?.port());
    gateway
        .net
        .router
        .add_route("10.0.2.2/32", Line::alice(Family::V4))?;
    wait_until("Linux has ended it", || {
        udp.client.send(b"?")?;
        let tracked = gateway.tracked("udp", client)?;
        Ok(tracked.is_none_or(|(line, _)| {
            !line.contains(&format!(
                "dst=10.0.2.1 sport={} dport={port}",
                udp.server.local_addr().map_or(0, |it| it.port())
            ))
        }))
    })
}

#[test]
fn the_commands_say_what_is_accelerated_and_why_not() -> Result<()> {
    require!("nft");
    let gateway = Gateway::start("xdp")?;
    let (ripwire, router) = (&gateway.ripwire, &gateway.net.router);
    let udp: Udp = gateway.outbound(Family::V4)?;
    gateway.accelerate(|| udp.exchange())?;
    let [[client, server], [_, public]] = udp.ends()?;
    let list = ripwire.json("show flows 10.0.1.2")?;
    let flow = &list["flows"][0];
    let told = [
        "source",
        "destination",
        "translated_source",
        "ingress",
        "egress",
    ]
    .map(|it| flow[it].as_str().unwrap_or("").to_owned());
    assert_eq!(
        told.join(" "),
        format!("{client} {server} {public} west east")
    );
    assert_eq!(
        list["flows"][1]["translated_destination"],
        client.to_string()
    );
    let page = std::fs::read_to_string(project_file("docs/json.md"))?;
    for field in [&list, flow]
        .into_iter()
        .flat_map(|it| it.as_object())
        .flat_map(|it| it.keys())
    {
        assert!(
            page.contains(&format!("`{field}`")) || page.contains(&format!("`{field}[]`")),
            "{field}"
        );
    }
    assert!(
        ripwire
            .text("show flows")?
            .contains(&format!("from {public}"))
    );
    assert!(
        ripwire
            .text("show status")?
            .contains("1 connection accelerated")
    );
    assert_eq!(ripwire.json("show flows --limit 1")?["truncated"], true);
    assert_eq!(
        ripwire.json("show flows 10.0.9.9")?["flows"],
        serde_json::json!([])
    );

    Firewall::nft(router, "add rule inet t first limit rate 1/hour counter")?;
    let refused = gateway.wait_for_cause("of nftables chain `inet t first`", || udp.exchange())?;
    let trace = ripwire.spawn("trace --reason firewall")?;
    wait_until("the trace names the rule", || {
        udp.exchange()?;
        Ok(trace
            .log()
            .contains(refused["cause"].as_str().context("no cause")?))
    })?;
    drop(trace);

    Firewall::nft(
        router,
        r#"flush chain inet t first
        table inet own {
            ct timeout short { protocol udp; l3proto ip; policy = { unreplied: 900, replied: 900 }; }
            ct helper ftp { type "ftp" protocol tcp; }
            chain c {
                type filter hook prerouting priority 0;
                ct state new ip protocol udp ct timeout set "short"
                ct state new ip protocol tcp ct helper set "ftp"
            }
        }"#,
    )?;
    let (udp, tcp): (Udp, Tcp) = (gateway.outbound(Family::V4)?, gateway.outbound(Family::V4)?);
    gateway.wait_for_cause("has a timeout of its own", || udp.exchange())?;
    gateway.wait_for_cause("has a conntrack helper", || tcp.exchange())?;

    ripwire.configure(&line_config("xdp", ""))?;
    ripwire.text("reload")?;
    wait_until("the table is freed", || {
        Ok(!ripwire.pin_dir().join("rw_flow_table").exists() && gateway.table()?.is_null())
    })
}

#[test]
fn a_flood_a_growing_table_and_lost_events_cost_only_speed() -> Result<()> {
    require!("nft", "conntrack");
    const LASTING: u16 = 20_000;
    let gateway = Gateway::start("afxdp")?;
    let Gateway { net, ripwire } = &gateway;
    gateway.set_timeout("udp_timeout", 600)?;
    Firewall::nft(
        &net.bob,
        "table inet t { chain c { type filter hook input priority 0; ip daddr 10.0.2.3 drop; }; }",
    )?;
    net.bob.port("eth0")?.add_address("10.0.2.3/24")?;
    let tcp: Tcp = gateway.outbound(Family::V4)?;
    let socket = net.alice.run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let send = |count: u16| {
        (10_000..10_000 + count).try_for_each(|port| {
            socket.send_to(b"?", ("10.0.2.3", port))?;
            if port % 200 == 0 {
                tcp.exchange()
            } else {
                Ok(())
            }
        })
    };
    send(50_000)?;
    let small = gateway.table()?["bytes"].as_u64();
    wait_until("the lasting flows are accelerated", || {
        send(LASTING)?;
        let table = gateway.table()?;
        Ok(table["accelerated"].as_u64() > Some(16_384) && table["bytes"].as_u64() > small)
    })?;
    gateway.accelerate(|| tcp.exchange())?;

    ripwire.signal(Role::Control, Signal::STOP)?;
    gateway.conntrack("-F")?;
    ripwire.signal(Role::Control, Signal::CONT)?;
    let table = wait_for("the table is empty", || {
        Ok(Some(gateway.table()?).filter(|it| it["accelerated"] == 0))
    })?;
    ensure!(table["event_overflows"] != 0, "{table}");
    Ok(())
}

/// Sequence numbers wrap at 4 GiB, and what conntrack last saw of them is in the future after 2.
#[test]
fn a_long_transfer_survives_everything_and_can_be_reset() -> Result<()> {
    require!("nft", "conntrack");
    let net = Line::new()?;
    for port in [
        &net.west,
        &net.east,
        &net.alice.port("eth0")?,
        &net.bob.port("eth0")?,
    ] {
        port.set_mtu(3400)?;
    }
    Firewall::nft(&net.router, &rules())?;
    let mut gateway = Gateway::on(net, "xdp")?;
    let tcp: Tcp = gateway.outbound(Family::V4)?;
    let transfer = |mebibytes: usize| {
        std::thread::scope(|scope| {
            let block = vec![0; 1 << 20];
            let mut client = &tcp.client;
            scope.spawn(move || (0..mebibytes).try_for_each(|_| client.write_all(&block)));
            let mut block = vec![0; 1 << 20];
            (0..mebibytes).try_for_each(|_| (&tcp.server).read_exact(&mut block))
        })
        .context("the transfer has stalled")
    };
    let on_the_fast_path = |gateway: &Gateway, mebibytes| {
        gateway.accelerate(|| tcp.exchange())?;
        transfer(mebibytes)
    };

    on_the_fast_path(&gateway, 2200)?;
    gateway.switch_fast_path("off")?;
    transfer(5)?;
    gateway.switch_fast_path("on")?;
    on_the_fast_path(&gateway, 700)?;
    gateway.ripwire.text("restart")?;
    on_the_fast_path(&gateway, 700)?;
    for role in [Role::Control, Role::Dataplane] {
        let old = gateway.ripwire.signal(role, Signal::KILL)?;
        transfer(5)?;
        gateway.ripwire.wait_until_replaced(role, old)?;
    }
    on_the_fast_path(&gateway, 600)?;

    let client = tcp.client()?;
    rustix::net::sockopt::set_socket_linger(&tcp.client, Some(Duration::ZERO))?;
    drop(tcp.client);
    let error = (&tcp.server)
        .read(&mut [0])
        .err()
        .context("the reset was lost")?;
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    let tracked = gateway.tracked("tcp", client)?;
    ensure!(
        tracked
            .as_ref()
            .is_none_or(|(line, _)| line.contains(" CLOSE ")),
        "{tracked:?}"
    );
    Ok(())
}

#[test]
fn bulk_traffic_through_real_rule_sets_takes_the_fast_path() -> Result<()> {
    for firewall in Firewall::ALL {
        for program in firewall.programs() {
            require!(program);
        }
        let net = Line::new()?;
        firewall.install(&net.router, "west", "east")?;
        let gateway = Gateway::on(net, "xdp")?;
        for family in Family::BOTH {
            let (udp, tcp): (Udp, Tcp) = (gateway.outbound(family)?, gateway.outbound(family)?);
            (gateway.accelerate(|| udp.exchange().and_then(|()| tcp.exchange())))
                .with_context(|| format!("{firewall:?}, {family}"))?;
            assert_eq!(
                tcp.server.peer_addr()?.ip() != Line::alice(family),
                firewall.masquerades(family)
            );
        }
    }
    Ok(())
}
