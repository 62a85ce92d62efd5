//! BFD behind a switch, where a neighbour can die while every carrier stays up.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Stdio;

use anyhow::{Context, ensure};
use lab::{
    Daemon, Deletions, Family, IpNet, Lab, Node, Pace, Peer, PeerConfig, Result, Ripwire, Stream,
    Switch, wait_for, wait_until,
};
use serde_json::Value;

use crate::rip::star::{
    Star, announce, config, counters, hub_config, router_with_stub, row, stub, wait_for_ignored,
};
use crate::rip::with_both_peers;
use crate::support::{new_lab, require, start};

with_both_peers!(
    another_daemon_runs_bfd_on_another_link_from_before,
    another_daemon_starts_bfd_on_another_link_later,
);

/// Slow enough to hold on a machine that runs many tests at once. The benchmark uses the default.
const BFD: &str = "bfd = true\nbfd_interval = '300ms'";

/// Routers 1, 2, … with their `eth0` on a switch as those hosts of network 1, and a stub each.
struct Switched {
    lab: Lab,
    switch: Switch,
    routers: Vec<Node>,
}

impl Switched {
    fn new(routers: u8) -> Result<Self> {
        let lab = new_lab()?;
        let switch = Switch::new(&lab, 1)?;
        let add = |number| {
            let router = router_with_stub(&lab, number)?;
            switch.plug(number, (&router, "eth0"))?;
            Ok(router)
        };
        let routers = (1..=routers).map(add).collect::<Result<_>>()?;
        Ok(Self {
            lab,
            switch,
            routers,
        })
    }

    fn ripwire(&self, number: usize, keys: &str) -> Result<Ripwire> {
        start(&self.routers[number - 1], &config("", [("eth0", keys)]))
    }

    fn bird(&self) -> Result<Peer> {
        Peer::start(
            Daemon::Bird,
            &self.routers[1],
            &PeerConfig::on(&["eth0"]).with_bird_bfd(),
        )
    }

    fn wait_for_routes(&self) -> Result<()> {
        for family in Family::BOTH {
            self.routers[0].wait_for_route(stub(family, 2))?;
            self.routers[1].wait_for_route(stub(family, 1))?;
        }
        Ok(())
    }
}

/// Waits until there are that many sessions and each field has its value in all of them.
fn wait_for_sessions(ripwire: &Ripwire, count: usize, fields: &[(&str, Value)]) -> Result<()> {
    wait_for(&format!("{count} sessions have {fields:?}"), || {
        let neighbors = ripwire.json("show neighbors")?;
        let all = neighbors.as_array().context("no table")?;
        let fits = |neighbor: &Value| {
            fields
                .iter()
                .all(|(name, value)| neighbor["bfd"][name] == *value)
        };
        ensure!(
            all.len() == count && all.iter().all(fits),
            "they are {neighbors}"
        );
        Ok(Some(()))
    })
}

fn wait_until_up(ripwire: &Ripwire, count: usize, failures: u64) -> Result<()> {
    let fields = [
        ("state", "up".into()),
        ("detection_time_ms", 900.into()),
        ("failures", failures.into()),
    ];
    wait_for_sessions(ripwire, count, &fields)
}

/// RIP's own timeout here is half an hour.
fn silence_drops_the_routes_until_the_neighbor_is_back(
    net: &Switched,
    ripwire: &Ripwire,
) -> Result<()> {
    net.wait_for_routes()?;
    wait_until_up(ripwire, 2, 0)?;

    net.switch.silence(2)?;
    for family in Family::BOTH {
        net.routers[0].wait_for_no_route(stub(family, 2))?;
    }

    net.switch.mend()?;
    net.wait_for_routes()?;
    wait_until_up(ripwire, 2, 1)
}

#[test]
fn beside_bird() -> Result<()> {
    require!("birdc", "ip", "nft");
    let net = Switched::new(2)?;
    let (ripwire, _bird) = (net.ripwire(1, BFD)?, net.bird()?);
    silence_drops_the_routes_until_the_neighbor_is_back(&net, &ripwire)?;
    let session = &ripwire.json("show neighbors")?[0]["bfd"];
    let (change, failure) = (&session["last_change"], &session["last_failure"]);
    assert_eq!(change["cause"], "neighbor_confirmed");
    assert_eq!(failure["cause"], "silence");
    assert!(change["age_ms"].as_u64() <= failure["age_ms"].as_u64());
    let text = ripwire.text("show neighbors")?;
    assert!(text.contains("up") && text.contains("silence, "), "{text}");
    assert!(
        ripwire
            .log()
            .contains("has failed: the neighbour fell silent")
    );
    Ok(())
}

#[test]
fn beside_frr_whose_shutdown_is_no_failure() -> Result<()> {
    require!("vtysh", "ip", "nft");
    let net = Switched::new(2)?;
    let link_local = |router: &Node| router.port("eth0")?.wait_for_link_local();
    let peers = [
        format!("peer {} interface eth0", Family::V4.address(1, 1)),
        format!(
            "peer {} local-address {} interface eth0",
            link_local(&net.routers[0])?,
            link_local(&net.routers[1])?
        ),
    ];
    let bfd = Some(format!("bfd\n{}\nexit\n{}\nexit\n", peers[0], peers[1]));
    let keys = format!("{BFD}\nbfd_passive = true\nbfd_transmit_interval = '450ms'");
    let ripwire = net.ripwire(1, &keys)?;
    let frr = Peer::start(
        Daemon::Frr,
        &net.routers[1],
        &PeerConfig {
            bfd,
            ..PeerConfig::on(&["eth0"])
        },
    )?;
    silence_drops_the_routes_until_the_neighbor_is_back(&net, &ripwire)?;
    wait_until("FRR knows both intervals", || {
        let shown = frr.command("show bfd peers json")?;
        let is_known = |it: &Value| {
            it["remote-transmit-interval"] == 450 && it["remote-receive-interval"] == 300
        };
        Ok(serde_json::from_str::<Vec<Value>>(&shown)?
            .iter()
            .all(is_known))
    })?;

    let mut deletions = Deletions::watch(&net.routers[0])?;
    for peer in peers {
        frr.command(&format!("configure\nbfd\n{peer}\nshutdown"))?;
    }
    wait_for_sessions(
        &ripwire,
        2,
        &[("detection_time_ms", Value::Null), ("failures", 1.into())],
    )?;
    assert_eq!(deletions.take()?, []);
    let session = &ripwire.json("show neighbors")?[0]["bfd"];
    assert_eq!(session["last_change"]["cause"], "neighbor_shut_down");
    assert!(
        ripwire
            .log()
            .contains("is down: the neighbour shut the session down")
    );
    Ok(())
}

#[test]
fn a_neighbor_without_bfd_keeps_its_routes_and_bad_packets_are_counted() -> Result<()> {
    require!("ip");
    let net = Switched::new(2)?;
    let (ripwire, _plain) = (net.ripwire(1, BFD)?, net.ripwire(2, "")?);
    net.wait_for_routes()?;
    wait_for_sessions(&ripwire, 2, &[("state", "down".into())])?;

    let socket = net.routers[1].run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    for (ttl, reason) in [(254, "bfd_hop_limit"), (255, "bfd_bad_length")] {
        socket.set_ttl(ttl)?;
        socket.send_to(b"\x20\x40", (Family::V4.address(1, 1), 3784))?;
        wait_until(reason, || {
            Ok(counters(&ripwire, "eth0")?["ignored_packets"][reason] == 1)
        })?;
    }
    assert!(net.routers[0].route(stub(Family::V4, 2))?.is_some());
    Ok(())
}

#[test]
fn a_restart_makes_bird_drop_no_route() -> Result<()> {
    require!("birdc", "ip");
    let net = Switched::new(2)?;
    let (ripwire, bird) = (net.ripwire(1, BFD)?, net.bird()?);
    net.wait_for_routes()?;
    wait_until_up(&ripwire, 2, 0)?;
    let birds_are_up = || Ok(bird.command("show bfd sessions")?.matches(" Up ").count() == 2);
    wait_until("BIRD's sessions are up", birds_are_up)?;
    let mut deletions = [
        Deletions::watch(&net.routers[0])?,
        Deletions::watch(&net.routers[1])?,
    ];

    ripwire.text("restart")?;

    wait_until_up(&ripwire, 2, 0)?;
    assert!(birds_are_up()?);
    assert_eq!(
        (deletions[0].take()?, deletions[1].take()?),
        (vec![], vec![])
    );
    Ok(())
}

/// On link 1 ripwire is passive and on link 2 BIRD is. On the last, their secrets differ.
#[test]
fn bird_agrees_on_every_kind_of_key_and_notices_no_restart() -> Result<()> {
    require!("birdc", "ip");
    let kinds = [
        ("password", "simple"),
        ("md5", "keyed md5"),
        ("sha1", "keyed sha1"),
        ("meticulous-md5", "meticulous keyed md5"),
        ("meticulous-sha1", "meticulous keyed sha1"),
        ("sha1", "keyed sha1"),
    ];
    let star = Star::new(kinds.len())?;
    let (mut ports, mut birds) = (Vec::new(), Vec::new());
    for (number, (ours, birds_name)) in (1..).zip(kinds) {
        let secret = if number == 6 { "another" } else { "hunter2" };
        ports.push(format!(
            "ripng = false\nbfd = true\nbfd_passive = {}
            bfd_transmit_interval = '400ms'\nbfd_receive_interval = '300ms'
            bfd_keys = [
                {{ id = 9, algorithm = '{ours}', secret = 'old', send_until = 2001-01-01T00:00:00Z }},
                {{ id = 7, algorithm = '{ours}', secret = '{secret}' }},
            ]",
            number == 1
        ));
        let passive = if number == 2 { "passive;" } else { "" };
        birds.push(star.peer_with(Daemon::Bird, number, |config| {
            config.rip_interface += "bfd;";
            config.bfd = Some(format!(
                r#"protocol bfd {{ interface "*" {{ interval 50 ms; multiplier 3; {passive}
                authentication {birds_name}; password "hunter2" {{ id 7; }}; }}; }}"#
            ));
        })?);
    }
    let ripwire = star.start("", &ports)?;
    let session = |number: u8| {
        let neighbors = ripwire.json("show neighbors")?;
        Ok::<_, anyhow::Error>(
            row(&neighbors, "address", Family::V4.address(number, 2))?["bfd"].clone(),
        )
    };
    let all_are_up = || {
        (1..).zip(&birds[..5]).try_for_each(|(number, bird)| {
            wait_until(&format!("session {number} is up at both ends"), || {
                let (ours, birds) = (session(number)?, bird.command("show bfd sessions")?);
                let agreed =
                    ours["transmit_interval_ms"] == 400 && ours["detection_time_ms"] == 900;
                ensure!(agreed && ours["state"] == "up", "it is {ours}");
                ensure!(birds.contains(" Up ") && birds.contains("1.200"), "{birds}");
                Ok(true)
            })?;
            bird.wait_for_route(stub(Family::V4, 0)).map(drop)
        })
    };
    all_are_up()?;
    wait_for_ignored(&ripwire, "p6", "bfd_wrong_secret")?;
    assert_eq!(session(6)?["last_change"]["cause"], "opened");
    let mut deletions = Vec::new();
    for node in (1..=5).map(|it| star.spoke(it)).chain([&star.hub]) {
        deletions.push(Deletions::watch(node)?);
    }

    // The second needs what a process saves that has seen no session change.
    for _ in 0..2 {
        ripwire.text("restart")?;
        all_are_up()?;
    }

    for (number, bird) in (1..).zip(&birds[..5]) {
        assert_eq!(session(number)?["last_failure"], Value::Null);
        assert!(
            !bird.log().contains("Authentication failed"),
            "{}",
            bird.log()
        );
    }
    for mut deletions in deletions {
        assert_eq!(deletions.take()?, []);
    }
    ports[0] = ports[0].replace("hunter2", "hunter3");
    ripwire.configure(&hub_config("", &ports))?;
    let changes = ripwire.text("reload")?;
    assert!(changes.contains("bfd_keys[7].secret"), "{changes}");
    wait_until("the session fails for its key", || {
        Ok(!session(1)?["last_failure"].is_null())
    })?;
    assert!(!(changes + &ripwire.log()).contains("hunter"));
    Ok(())
}

#[test]
fn a_neighbor_that_announces_nothing_keeps_a_session() -> Result<()> {
    require!("birdc", "ip");
    let net = Switched::new(2)?;
    let listener = PeerConfig {
        announces_nothing: true,
        ..PeerConfig::on(&["eth0"]).with_bird_bfd()
    };
    // It starts first, so not even its request is heard.
    let bird = Peer::start(Daemon::Bird, &net.routers[1], &listener)?;
    let forgetful = "update_interval = '100ms'\ntimeout = '1s'\ngarbage_collection = '100ms'";
    let ripwire = start(&net.routers[0], &config(forgetful, [("eth0", BFD)]))?;
    wait_until_up(&ripwire, 2, 0)?;
    let mut deletions = Deletions::watch(&net.routers[1])?;

    ripwire.text("restart")?;

    // Two families, and more updates than RIP remembers a silent neighbour for.
    wait_until("15 updates have gone out", || {
        Ok(counters(&ripwire, "eth0")?["packets_sent"].as_u64() > Some(2 * 15))
    })?;
    wait_until_up(&ripwire, 2, 0)?;
    assert_eq!(
        bird.command("show bfd sessions")?.matches(" Up ").count(),
        2
    );
    assert_eq!(deletions.take()?, []);
    assert!(!ripwire.log().contains("is gone"));
    Ok(())
}

fn another_daemon_runs_bfd_on_another_link_from_before(daemon: Daemon) -> Result<()> {
    both_daemons_have_their_sessions(daemon, true)
}

fn another_daemon_starts_bfd_on_another_link_later(daemon: Daemon) -> Result<()> {
    both_daemons_have_their_sessions(daemon, false)
}

/// In the hub, ripwire runs BFD on link 1 and the daemon on link 2.
fn both_daemons_have_their_sessions(daemon: Daemon, daemon_first: bool) -> Result<()> {
    let star = Star::new(2)?;
    let only_bfd = |node: &Node, port: &str, host: u8| {
        let peer = Family::V4.address(2, host);
        let bfd = Some(match daemon {
            Daemon::Bird => format!("protocol bfd {{ neighbor {peer} dev {port:?}; }}"),
            Daemon::Frr => format!("bfd\npeer {peer} interface {port}\nexit\n"),
        });
        let config = PeerConfig {
            bfd,
            ..PeerConfig::on(&[])
        };
        Peer::start(daemon, node, &config)
    };
    let _far_ends = (star.ripwire(1, BFD)?, only_bfd(star.spoke(2), "eth0", 1)?);
    let early = daemon_first.then(|| only_bfd(&star.hub, "p2", 2));
    let ripwire = star.start("kernel_protocol = 200", &[BFD])?;
    wait_until_up(&ripwire, 2, 0)?;
    let other = early.unwrap_or_else(|| only_bfd(&star.hub, "p2", 2))?;

    wait_until("the other daemon's session is up", || {
        Ok(match daemon {
            Daemon::Bird => other.command("show bfd sessions")?.contains(" Up "),
            Daemon::Frr => other.command("show bfd peers")?.contains("Status: up"),
        })
    })?;
    wait_until_up(&ripwire, 2, 0)?;
    let doctor = ripwire.command("doctor").output()?;
    let findings = String::from_utf8_lossy(&doctor.stdout);
    assert!(
        findings.contains("daemons") && !findings.contains("3784"),
        "{findings}"
    );
    Ok(())
}

#[test]
fn a_host_route_to_a_neighbor_draws_neither_bfd_nor_rip_away() -> Result<()> {
    require!("birdc", "ip");
    let net = Switched::new(3)?;
    let neighbor = IpNet::from(Family::V4.address(1, 2));
    // Router 3 loses what it is sent for router 2.
    net.routers[2].exec(&format!("ip route add blackhole {neighbor}"))?;
    let keys = format!("{BFD}\nripng = false\nneighbors = ['10.0.1.2']\nunicast_only = true");
    let updating = config("update_interval = '200ms'", [("eth0", keys)]);
    let ripwire = start(&net.routers[0], &updating)?;
    let _third = net.ripwire(3, "ripng = false")?;
    net.routers[0].wait_for_route(neighbor)?;

    let bird = net.bird()?;

    bird.wait_for_route(stub(Family::V4, 1))?;
    wait_until("the session is up", || {
        let neighbors = ripwire.json("show neighbors")?;
        Ok(row(&neighbors, "address", neighbor.addr())?["bfd"]["state"] == "up")
    })
}

#[test]
fn each_session_has_a_source_port_of_its_own() -> Result<()> {
    require!("ip");
    let net = Switched::new(3)?;
    let listen = |router: &Node| {
        let socket = router.run(|| Ok(UdpSocket::bind("0.0.0.0:3784")?))?;
        socket.set_read_timeout(Some(lab::PATIENCE))?;
        Ok(socket)
    };
    let listeners: Result<Vec<_>> = net.routers[1..].iter().map(listen).collect();
    let _routers = [
        net.ripwire(1, BFD)?,
        net.ripwire(2, "")?,
        net.ripwire(3, "")?,
    ];

    let mut ports = BTreeSet::new();
    for listener in listeners? {
        ports.insert(listener.recv_from(&mut [0; 64])?.1.port());
    }
    assert!(ports.len() == 2 && ports.iter().all(|&port| port >= 49152));
    Ok(())
}

#[test]
fn no_session_flaps_while_100_000_routes_arrive() -> Result<()> {
    require!("ip");
    let net = Switched::new(2)?;
    let routers = [net.ripwire(1, BFD)?, net.ripwire(2, BFD)?];
    routers
        .iter()
        .try_for_each(|ripwire| wait_until_up(ripwire, 2, 0))?;

    announce(&net.routers[1], 2, Family::V4.many_prefixes(100_000))?;

    wait_for_snapshot(&routers[0], 100_000)?;
    routers
        .iter()
        .try_for_each(|ripwire| wait_until_up(ripwire, 2, 0))
}

#[test]
#[ignore = "needs a machine at rest"]
fn default_timers_hold_while_a_million_routes_are_compiled_and_listed() -> Result<()> {
    require!("ip");
    let net = Switched::new(2)?;
    let keeps_them = config("redistribute = ['connected']", [("eth0", "bfd = true")]);
    let routers = [
        start(&net.routers[0], &keeps_them)?,
        net.ripwire(2, "bfd = true")?,
    ];
    let never_failed = || {
        let fields = [
            ("detection_time_ms", 150.into()),
            ("state", "up".into()),
            ("failures", 0.into()),
        ];
        routers
            .iter()
            .try_for_each(|ripwire| wait_for_sessions(ripwire, 2, &fields))
    };
    never_failed()?;

    let mut learned = Family::V4.many_prefixes(100_001);
    let late = learned.pop().context("no prefix")?;
    announce(&net.routers[1], 2, learned)?;
    let host = |n: u32| IpNet::new_assert(Ipv4Addr::from(0x0a40_0000 | n << 2).into(), 32);
    announce(&net.routers[0], 1, (0..1_000_000).map(host))?;
    wait_for_snapshot(&routers[0], 1_100_000)?;

    let mut listing = routers[0]
        .command("show routes")
        .stdout(Stdio::piped())
        .spawn()?;
    let mut lines = BufReader::new(listing.stdout.take().context("no pipe")?).lines();
    let first_half = lines.by_ref().take(500_000).count();
    announce(&net.routers[1], 2, [late])?;
    net.routers[0].wait_for_route(late)?;
    assert!(first_half + lines.count() > 1_100_000);
    assert!(listing.wait()?.success());
    never_failed()
}

fn wait_for_snapshot(ripwire: &Ripwire, more_than: u64) -> Result<()> {
    lab::wait_within(4 * lab::PATIENCE, "all are in the snapshot", || {
        let prefixes = ripwire.json("show status")?["kernel"]["ipv4"]["prefixes"].as_u64();
        Ok((prefixes.context("no count of routes")? > more_than).then_some(()))
    })
}

/// ```text
/// alice ── router 1 ── switch ─┬─ router 2 ─┬─ switch ── bob
///                              └─ router 3 ─┘
/// ```
#[test]
fn two_boxes_share_a_neighbors_flows_and_either_may_fall_silent() -> Result<()> {
    require!("ip", "nft");
    let net = Switched::new(3)?;
    let (alice, bob, behind) = (
        net.lab.host("alice")?,
        net.lab.host("bob")?,
        Switch::new(&net.lab, 2)?,
    );
    lab::attach_host(3, (&net.routers[0], "eth1"), &alice)?;
    behind.plug(9, (&bob, "eth0"))?;
    // The flows differ only in their ports, and in IPv6's labels.
    net.routers[0].sysctl("ipv4/fib_multipath_hash_policy", "1")?;
    let config = config("", [("eth0", BFD), ("eth1", "passive = true")])
        .replace("[dataplane]", "[dataplane]\ntrust_veth_peers = true");
    let mut routers = Vec::new();
    for (number, router) in (1..).zip(&net.routers) {
        if number > 1 {
            behind.plug(number, (router, "eth1"))?;
        }
        routers.push(start(router, &config)?);
    }
    let forwarded = |number: u8| {
        Ok::<_, anyhow::Error>(
            routers[usize::from(number) - 1]
                .counted("forwarded")?
                .total(),
        )
    };
    let paths = |count| {
        wait_until(&format!("there are {count} paths"), || {
            let routes = [
                net.routers[0].route(Family::V4.network(2))?,
                net.routers[0].route(Family::V6.network(2))?,
            ];
            Ok(routes
                .into_iter()
                .all(|route| route.is_some_and(|it| it.gateways.len() == count)))
        })
    };

    for (silenced, family) in [2, 3].into_iter().zip(Family::BOTH) {
        paths(2)?;
        wait_for_sessions(
            &routers[0],
            4,
            &[("state", "up".into()), ("detection_time_ms", 900.into())],
        )?;
        let before = [forwarded(2)?, forwarded(3)?];
        let flows = || {
            Stream::paced(
                &alice,
                &bob,
                family.address(2, 9),
                Pace {
                    flows: 64,
                    ..Pace::default()
                },
            )
        };
        let stream = flows()?;
        wait_until("both boxes forward", || {
            Ok(forwarded(2)? > before[0] + 100 && forwarded(3)? > before[1] + 100)
        })?;

        net.switch.silence(silenced)?;
        paths(1)?;
        assert!(stream.finish()?.lost > 0);
        wait_until("every flow arrives", || {
            let stream = flows()?;
            stream.wait_for(128)?;
            Ok(stream.finish()?.lost == 0)
        })?;
        net.switch.mend()?;
    }
    Ok(())
}
