//! RIP and BFD in VRFs.
//!
//! ```text
//!          ┌ blue, table 10   ── p1 ── network 1 ── [FRR]  ── stub 1
//! ripwire ─┼ red, table 1000  ── p2 ── network 1 ── [BIRD] ── stub 2
//!          └ default          ── p3 ── network 3 ── [BIRD] ── stub 3
//! ```

use std::collections::BTreeSet;
use std::fmt::Display;

use anyhow::{Context, ensure};
use lab::{Daemon, Deletions, Family, Node, Peer, PeerConfig, Result, Ripwire, link, wait_until};
use serde_json::Value;

use crate::commands::monitoring::scrape;
use crate::commands::outcome;
use crate::rip::star::{announce, hub_config, net, router_with_stub, row, stub};
use crate::support::{new_lab, require, start};

/// Announced by both of the neighbours that have the same address.
const SHARED: &str = "10.77.0.0/24";

const RIP: &str = "routes = ['10.50.0.0/24']";
const RED: &str = "[[rip.vrf]]
name = 'red'
routes = ['10.51.0.0/24']
kernel_metric = 77
redistribute = [{ source = 'static', deny = ['10.61.2.0/24'] }]";
const PORTS: [&str; 3] = [
    "bfd = true\nbfd_interval = '2s'\nsummaries = ['10.60.0.0/16']",
    "bfd = true\nbfd_interval = '2s'\ndefault_routes = [{ prefix = '0.0.0.0/0', when = ['192.168.3.0/24'] }]",
    "",
];

#[test]
#[ignore = "needs cargo xtask vm"]
fn each_has_its_own_routes_through_restarts_and_moves() -> Result<()> {
    super::insist_on_the_vm()?;
    require!("vtysh", "birdc", "ip");
    let net = Network::new()?;
    let mut ripwire = start(&net.hub, &(hub_config(RIP, &PORTS) + RED))?;

    routes_stay_in_their_vrf(&net)?;
    the_commands_tell_them_apart(&net, &ripwire)?;
    traces_and_clearing_stay_in_their_vrf(&net, &ripwire)?;
    a_restart_goes_unnoticed(&net, &ripwire)?;
    ports_move_and_vrfs_come_and_go(&net, &ripwire)?;

    assert!(ripwire.stop()?.success());
    for family in ["-4", "-6"] {
        let left = format!("ip {family} route show table all proto rip");
        assert_eq!(net.hub.exec(&left)?, "");
    }
    net.peers[1].wait_for_withdrawal("10.51.0.0/24")?;
    assert!(!ripwire.log().contains("UDP port"), "{}", ripwire.log());
    Ok(())
}

struct Network {
    hub: Node,
    peers: Vec<Peer>,
}

impl Network {
    fn new() -> Result<Self> {
        let lab = new_lab()?;
        let hub = router_with_stub(&lab, 0)?;
        for line in [
            "link add blue up type vrf table 10",
            "link add red up type vrf table 1000",
            "address add 10.9.9.9/32 dev blue",
            "route add unreachable default metric 4278198272 vrf blue",
            "route add blackhole 10.60.1.0/24 vrf blue",
            "route add blackhole 10.61.1.0/24 vrf red",
            "route add blackhole 10.61.2.0/24 vrf red",
            "route add blackhole 10.60.2.0/24",
        ] {
            hub.exec(&format!("ip {line}"))?;
        }
        let frr = PeerConfig {
            bfd: Some("bfd\npeer 10.0.1.1 interface eth0\nexit\n".into()),
            ..PeerConfig::on(&["eth0"])
        };
        let bird = PeerConfig::on(&["eth0"]).with_bird_bfd();
        let spokes = [
            (Some("blue"), 1, Daemon::Frr, frr),
            (Some("red"), 1, Daemon::Bird, bird),
            (None, 3, Daemon::Bird, PeerConfig::on(&["eth0"])),
        ];
        let mut peers = Vec::new();
        for (number, (vrf, network, daemon, config)) in (1..).zip(spokes) {
            let spoke = router_with_stub(&lab, number)?;
            let (near, far) = link((&hub, &format!("p{number}")), (&spoke, "eth0"))?;
            if let Some(vrf) = vrf {
                hub.exec(&format!("ip link set p{number} master {vrf}"))?;
                announce(&spoke, number, [net(SHARED)])?;
            }
            for family in Family::BOTH {
                near.add_address(family.on_link(network, 1))?;
                far.add_address(family.on_link(network, 2))?;
            }
            peers.push(Peer::start(daemon, &spoke, &config)?);
        }
        Ok(Self { hub, peers })
    }

    /// Waits until RIP's routes in a table are those to these stubs, and to these other prefixes.
    fn wait_for_table(&self, table: &str, stubs: &[u8], others: &[&str]) -> Result<()> {
        let stubs = stubs
            .iter()
            .flat_map(|&it| Family::BOTH.map(|family| stub(family, it)));
        let mut expected = BTreeSet::from_iter(stubs.map(|it| it.to_string()));
        expected.extend(others.iter().map(|&it| it.to_owned()));
        wait_until(&format!("table {table} has {expected:?}"), || {
            // In both families.
            let routes = self.hub.exec("ip -json route show table all proto rip")?;
            let routes: Vec<Value> = serde_json::from_str(&routes)?;
            let found = (routes.iter())
                .filter(|it| it["table"].as_str().unwrap_or("main") == table)
                .filter_map(|it| Some(it["dst"].as_str()?.to_owned()))
                // A port that changes its VRF loses its IPv6 address, and learns that network.
                .filter(|it| !it.starts_with("fd00:"));
            let found = BTreeSet::from_iter(found);
            ensure!(found == expected, "it has {found:?}");
            Ok(true)
        })
    }

    /// Waits until a spoke has learned just these in IPv4.
    fn wait_for_spoke(&self, number: usize, expected: &[&str]) -> Result<()> {
        let expected = BTreeSet::from_iter(expected.iter().map(|it| net(it)));
        wait_until(&format!("spoke {number} has {expected:?}"), || {
            let routes = self.peers[number - 1].node().routes()?.into_iter();
            // BIRD's protocol, and FRR's for RIP.
            let learned = routes.filter(|it| [12, 189].contains(&it.protocol));
            let found = learned.map(|it| it.prefix).filter(|it| it.addr().is_ipv4());
            let found = BTreeSet::from_iter(found);
            ensure!(found == expected, "it has {found:?}");
            Ok(true)
        })
    }

    fn wait_for_first_tables(&self) -> Result<()> {
        self.wait_for_table("10", &[1], &[SHARED, "10.60.0.0/16"])?;
        self.wait_for_table("1000", &[2], &[SHARED])?;
        self.wait_for_table("main", &[3], &[])
    }
}

fn routes_stay_in_their_vrf(net: &Network) -> Result<()> {
    net.wait_for_first_tables()?;
    net.wait_for_spoke(1, &["10.9.9.9/32", "10.60.0.0/16"])?;
    net.wait_for_spoke(2, &["10.51.0.0/24", "10.61.1.0/24"])?;
    net.wait_for_spoke(3, &["10.50.0.0/24", "10.60.2.0/24", "192.168.0.0/24"])?;

    net.hub.exec("ip route add blackhole fd09::/64 vrf blue")?;
    net.peers[0].node().wait_for_route("fd09::/64").map(drop)
}

/// Waits until both neighbours that have the address 10.0.1.2 have a session that never failed.
fn wait_for_sessions(ripwire: &Ripwire) -> Result<()> {
    wait_until("both sessions are up", || {
        let neighbors = ripwire.json("show neighbors")?;
        let all = neighbors.as_array().context("no table")?.iter();
        let up = all.filter(|it| {
            let bfd = &it["bfd"];
            it["address"] == "10.0.1.2" && bfd["state"] == "up" && bfd["failures"] == 0
        });
        ensure!(
            up.map(|it| &it["vrf"]).eq(&["blue", "red"]),
            "they are {neighbors}"
        );
        Ok(true)
    })
}

fn column(table: &Value, field: &str) -> Vec<Value> {
    let rows = table.as_array().into_iter().flatten();
    rows.map(|row| row[field].clone()).collect()
}

fn assert_has(text: &str, part: impl Display) {
    assert!(text.contains(&part.to_string()), "no {part} in\n{text}");
}

fn the_commands_tell_them_apart(net: &Network, ripwire: &Ripwire) -> Result<()> {
    wait_for_sessions(ripwire)?;
    for (option, vrf, port, metric) in [
        ("--vrf blue", "blue", "p1", 120),
        ("-i p2", "red", "p2", 77),
    ] {
        let routes = ripwire.json(&format!("show routes {option}"))?;
        let route = row(&routes, "prefix", SHARED)?;
        assert_eq!(route["vrf"], vrf);
        assert_eq!(route["kernel_metric"], metric);
        assert_eq!(column(&route["offers"], "interface"), [port]);
        assert!(!column(&routes, "kind").contains(&"local".into()));
    }
    assert!(row(&ripwire.json("show routes")?, "prefix", SHARED).is_err());
    assert_has(
        &ripwire.text("query 10.0.1.2 --vrf red")?,
        stub(Family::V4, 2),
    );
    assert_has(&ripwire.text("show announced --vrf red")?, "10.51.0.0/24");
    assert_has(&ripwire.text("show filtered --vrf red")?, "10.61.2.0/24");
    let interfaces = ripwire.text("show interfaces")?;
    assert!(
        interfaces
            .lines()
            .any(|it| it.starts_with("p2 ") && it.contains(" red ")),
        "{interfaces}"
    );
    assert_has(&ripwire.text("show status")?, "RIP in blue");

    let metrics = scrape(&net.hub, "127.0.0.1")?;
    assert_has(
        &metrics,
        r#"ripwire_rip_interface_info{interface="p2",vrf="red"} 1"#,
    );
    assert_has(&metrics, r#"ripwire_rip_vrf_routes{vrf="blue"} "#);

    let mut deletions = Deletions::watch(&net.hub)?;
    assert_eq!(
        ripwire.json(&format!("clear routes {SHARED} --vrf red"))?["routes"],
        1
    );
    net.wait_for_first_tables()?;
    let deleted = deletions.take_from_every_table()?;
    assert!(deleted.iter().all(|it| it.metric == 77), "{deleted:?}");
    let log = ripwire.log();
    let is_told =
        |line: &str| line.contains(&format!("{SHARED} is lost")) && line.contains("vrf=red");
    assert!(log.lines().any(is_told), "{log}");
    Ok(())
}

fn traces_and_clearing_stay_in_their_vrf(net: &Network, ripwire: &Ripwire) -> Result<()> {
    let announced = ripwire.json("show announced --vrf blue --neighbor 10.0.1.2")?;
    assert_eq!(
        row(&announced, "prefix", "10.60.0.0/16")?["note"],
        "summary"
    );
    assert!(column(&announced, "interface").iter().all(|it| it == "p1"));
    for elsewhere in ["--vrf blue", "--vrf default"] {
        let filtered = ripwire.json(&format!("show filtered {elsewhere}"))?;
        assert!(column(&filtered, "prefix").is_empty(), "{filtered}");
    }
    let (code, message) = outcome(&mut ripwire.command("clear routes --vrf red -i p1"))?;
    assert_eq!(code, Some(1));
    assert_has(&message, "p1 is not in the VRF red");

    let trace = ripwire.spawn("trace rip --vrf red --neighbor 10.0.1.2")?;
    wait_until("the trace shows red's neighbour", || {
        // Each asks its neighbour for the table.
        ripwire.text("clear routes 10.99.0.0/16 --vrf blue -i p1")?;
        ripwire.text("clear routes 10.99.0.0/16 --vrf red")?;
        Ok(trace.log().contains(&stub(Family::V4, 2).to_string()))
    })?;
    assert!(!trace.log().contains(" p1 "), "{}", trace.log());

    let cleared = ripwire.json("clear neighbors 10.0.1.2 --vrf red")?;
    assert_eq!(cleared["neighbors"], 1);
    let told = || {
        let log = ripwire.log();
        let lines = log.lines().filter(|it| it.contains("10.0.1.2 is down"));
        Vec::from_iter(lines.map(|it| it.contains("vrf=red")))
    };
    wait_until("the log tells of it", || Ok(!told().is_empty()))?;
    net.wait_for_first_tables()?;
    assert_eq!(told(), [true]);

    ripwire.text("clear counters -i p2")?;
    let counters = &ripwire.json("show counters")?["rip"];
    let cleared = column(counters, "cleared_ms");
    assert!(cleared.iter().map(Value::is_u64).eq([false, true, false]));
    wait_for_sessions(ripwire)
}

fn a_restart_goes_unnoticed(net: &Network, ripwire: &Ripwire) -> Result<()> {
    let nodes = net.peers.iter().map(Peer::node).chain([&net.hub]);
    let deletions: Vec<_> = nodes.map(Deletions::watch).collect::<Result<_>>()?;

    ripwire.text("restart")?;

    wait_for_sessions(ripwire)?;
    assert_eq!(ripwire.log().matches("resumed from saved state").count(), 3);
    for mut deletions in deletions {
        assert_eq!(deletions.take_from_every_table()?, []);
    }
    Ok(())
}

fn ports_move_and_vrfs_come_and_go(net: &Network, ripwire: &Ripwire) -> Result<()> {
    net.hub.exec("ip link set p3 master red")?;
    net.wait_for_table("1000", &[2, 3], &[SHARED])?;
    net.wait_for_table("main", &[], &[])?;
    net.peers[1].node().wait_for_route("0.0.0.0/0")?;
    net.peers[2].node().wait_for_route(stub(Family::V6, 2))?;

    net.hub.exec("ip link set blue down")?;
    wait_until("RIP is silent in blue", || {
        Ok(ripwire.log().contains("its VRF is down"))
    })?;
    net.hub.exec("ip link delete blue")?;
    net.wait_for_table("10", &[], &[])?;
    wait_until("blue's state is removed", || {
        Ok(!ripwire.run_dir().join("rip-10.state").exists())
    })?;

    net.hub.exec("ip link add green up type vrf table 11")?;
    net.hub.exec("ip link set p1 master green")?;
    net.wait_for_table("11", &[1], &[SHARED])?;
    net.wait_for_table("main", &[], &[])?;
    let vrfs = &ripwire.json("show status")?["rip"]["vrfs"];
    assert_eq!(column(vrfs, "name"), ["green", "red"]);
    Ok(())
}
