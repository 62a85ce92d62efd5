//! Patterns, rules and the options of single interfaces, several to a lab.

use anyhow::ensure;
use lab::Family::{V4, V6};
use lab::{
    Daemon, Family, Node, Peer, PeerConfig, Result, Role, Signal, Switch, Tap, attach_host,
    wait_until,
};
use serde_json::json;

use super::star::{
    Star, config, hub_config, net, next_hop, reload, router_with_stub, row, stub,
    wait_for_gateways, wait_for_ignored,
};
use super::with_both_peers;
use crate::support::{self, Line, new_lab, require, start, wait_for_fast_path};

with_both_peers!(
    rules_and_conditions_shape_what_a_peer_learns,
    a_hub_carries_the_traffic_of_isolated_spokes
);

fn wait_for_kernel(node: &Node, prefix: impl std::fmt::Display, words: &str) -> Result<()> {
    let prefix = prefix.to_string();
    let family = if prefix.contains(':') { 6 } else { 4 };
    wait_until(&format!("the route to {prefix} has `{words}`"), || {
        let shown = node.exec(&format!("ip -{family} route show {prefix}"))?;
        ensure!(shown.contains(words), "it is {shown}");
        Ok(true)
    })
}

#[test]
fn a_pattern_takes_interfaces_as_they_come_and_go() -> Result<()> {
    require!("birdc", "ip");
    let net = Line::new()?;
    let (router, lab) = (&net.router, net.router.lab());
    let description = "=1+1 <b>\"Zoë\"</b>\u{1b}[31m\nsecond line";
    let file = |ignored: &str| {
        let tables = support::config("xdp", &["*st", "spoke*"]);
        format!(
            "ignore_interfaces = [{ignored}]\n{tables}cost = 3\ndescription = {}\n\
             [[interface]]\nname = 'west'\ncost = 2",
            json!(description)
        )
    };
    let ripwire = start(router, &file(""))?;
    let listed = || -> Result<Vec<String>> {
        let rows = ripwire.json("show interfaces")?;
        let rows = rows.as_array().into_iter().flatten();
        Ok(rows
            .map(|it| format!("{} {} {}", it["name"], it["pattern"], it["cost"]).replace('"', ""))
            .collect())
    };
    assert_eq!(listed()?, ["east *st 1", "west null 2"]);
    net.wait_for_fast_path()?;

    let carol = lab.host("carol")?;
    let (port, _) = attach_host(7, (router, "spoke7"), &carol)?;
    let bird = Peer::start(Daemon::Bird, &carol, &PeerConfig::on(&["eth0"]))?;
    for family in Family::BOTH {
        assert_eq!(bird.wait_for_route(family.network(1))?.metric, 3);
    }
    wait_for_fast_path(&net.alice, router, &carol, |it| it.address(7, 2))?;
    assert_eq!(listed()?, ["east *st 1", "spoke7 spoke* 3", "west null 2"]);
    assert_eq!(
        row(&ripwire.json("show interfaces")?, "name", "spoke7")?["description"],
        description
    );
    let shown = ripwire.text("show interfaces")?;
    assert!(
        shown.contains(r#"=1+1 <b>"Zoë"</b>\u{1b}[31m\nsecond line"#),
        "{shown}"
    );
    let findings = String::from_utf8(ripwire.command("doctor --json").output()?.stdout)?;
    let findings = &serde_json::from_str::<serde_json::Value>(&findings)?["findings"];
    assert_eq!(
        row(findings, "interface", "spoke*")?["message"],
        "takes spoke7"
    );
    row(findings, "interface", "spoke7")?;

    reload(&ripwire, &file("'spoke[5-9]'"))?;
    bird.wait_for_withdrawal(V4.network(1))?;
    wait_until("the program leaves the port", || {
        Ok(!router.exec("ip link show spoke7")?.contains("xdp"))
    })?;
    reload(&ripwire, &file(""))?;
    bird.wait_for_route(V4.network(1))?;

    port.delete()?;
    wait_until("it is no longer listed", || Ok(listed()?.len() == 2))
}

fn rules_and_conditions_shape_what_a_peer_learns(daemon: Daemon) -> Result<()> {
    let star = Star::new(2)?;
    let [passed, hidden, uplink, contested] =
        [11, 12, 13, 14].map(|it| move |family: Family| family.network(it));
    let both = |prefix: &dyn Fn(Family) -> lab::IpNet| Family::BOTH.map(prefix);
    let quoted = |prefixes: [lab::IpNet; 2]| json!(prefixes).to_string();
    star.announce(0, [both(&passed), both(&hidden)].concat())?;
    let rip = format!(
        "redistribute = ['connected', {{ source = 'static', deny = [{{ except = {} }}], rewrite = [{{ set = {{ tag = 7 }} }}] }}]",
        quoted(both(&passed))
    );
    let ports = |weight: u16, preference: &str| {
        let defaults = Family::BOTH.map(|it| {
            format!(
                "{{ prefix = '{}', metric = 4, when = ['{}'] }}",
                it.everything(),
                uplink(it)
            )
        });
        [
            format!(
                "weight = {weight}\ndefault_routes = [{}]\n\
                 export.rewrite = [{{ tag = 7, metric = [1, 2], set = {{ metric = 5, tag = 8 }} }}]",
                defaults.join(", ")
            ),
            format!("import.rewrite = [{preference}]"),
        ]
        // BIRD would prefer the other peer's route to its own.
        .map(|keys| format!("{keys}\nexport.deny = {}", quoted(both(&contested))))
    };
    let ripwire = star.start(&rip, &ports(1, ""))?;
    let peers = [star.peer(daemon, 1)?, star.peer(daemon, 2)?];
    for family in Family::BOTH {
        let [one, two] = peers.each_ref().map(|peer| {
            peer.wait_for_route(passed(family))
                .map(|it| (it.metric, it.tag))
        });
        assert_eq!([one?, two?], [(6, 8), (2, 7)]);
        assert_eq!(peers[0].route(family.everything())?, None);
    }

    star.announce(0, both(&uplink))?;
    for family in Family::BOTH {
        assert_eq!(peers[0].wait_for_route(family.everything())?.metric, 5);
    }
    for number in [1, 2] {
        star.announce(number, both(&contested))?;
    }
    let gateway = |family: Family, number| {
        next_hop(star.spoke(number), "eth0", V4.address(number, 2), family)
    };
    for family in Family::BOTH {
        wait_for_gateways(
            &star.hub,
            contested(family),
            &[gateway(family, 1)?, gateway(family, 2)?],
        )?;
        for absent in [hidden(family), uplink(family), family.everything()] {
            assert_eq!(peers[1].route(absent)?, None);
        }
    }
    reload(&ripwire, &hub_config(&rip, &ports(3, "")))?;
    for family in Family::BOTH {
        wait_for_kernel(&star.hub, contested(family), "dev p1 weight 3")?;
    }
    let preference = "{ neighbor = '10.0.2.2', set = { kernel_metric = 90 } }, { prefix = '::/0', set = { kernel_metric = 200 } }";
    reload(&ripwire, &hub_config(&rip, &ports(3, preference)))?;
    wait_for_kernel(
        &star.hub,
        contested(V4),
        "via 10.0.2.2 dev p2 proto rip metric 90",
    )?;
    wait_for_kernel(&star.hub, stub(V6, 2), "metric 200")?;
    wait_for_gateways(&star.hub, contested(V6), &[gateway(V6, 1)?])?;

    star.hub.delete_routes(both(&uplink))?;
    Family::BOTH
        .into_iter()
        .try_for_each(|it| peers[0].wait_for_withdrawal(it.everything()))
}

fn a_hub_carries_the_traffic_of_isolated_spokes(daemon: Daemon) -> Result<()> {
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let [hub, west, east] = [1, 2, 3].map(|number| -> Result<Node> {
        let router = router_with_stub(&lab, number)?;
        switch.plug(number, (&router, "eth0"))?;
        Ok(router)
    });
    let (hub, west, east) = (hub?, west?, east?);
    switch.filter("iifname != host1 oifname != host1 drop;")?;
    let port = "split_horizon = 'none'\nexport.rewrite = [{ set = { next_hop = 'self' } }]";
    let _ripwire = start(&hub, &config("", [("eth0", port)]))?;
    let peers = [&west, &east].map(|node| Peer::start(daemon, node, &PeerConfig::on(&["eth0"])));
    for (peer, far) in peers
        .into_iter()
        .collect::<Result<Vec<_>>>()?
        .iter()
        .zip([3, 2])
    {
        for family in Family::BOTH {
            let route = peer.wait_for_route(stub(family, far))?;
            let hub = next_hop(&hub, "eth0", V4.address(1, 1), family)?;
            assert_eq!((route.next_hop, route.metric), (hub, 3));
        }
    }
    Ok(())
}

#[test]
fn bird_agrees_on_the_options_of_each_link() -> Result<()> {
    require!("birdc", "ip", "nft");
    let cases = [
        (
            "ttl_security = true\nripng = 'listen-only'\ndscp = 10\npriority = 77",
            "ttl security;",
            "",
        ),
        ("ttl_security = true", "ttl security off;", ""),
        (
            "rip_port = 1520\nripng_port = 1521\nrip_mtu = 1400\nrip_group = '224.0.0.99'\nripng_group = 'ff02::99'",
            "port 1520; address 224.0.0.99; rx buffer 1500;",
            "port 1521; address ff02::99;",
        ),
        ("update_interval = '200ms'\ntimeout = '3s'", "", ""),
        (
            "neighbors = ['10.9.9.9']\nonlink = ['10.9.9.9']\nripng = false",
            "",
            "",
        ),
    ];
    let star = Star::new(cases.len())?;
    let table = V4.many_prefixes(100);
    star.announce(0, table.clone())?;
    let stranger = star.spoke(5);
    stranger.exec("ip -4 address flush dev eth0")?;
    stranger.exec("ip address add 10.9.9.9 peer 10.0.5.1 dev eth0")?;
    let taps = [1, 3, 4].map(|number| Tap::open(&star.spoke(number).port("eth0")?));
    let [marked, large, frequent] = taps;
    let seen = "chain seen { type filter hook output priority 0; udp sport 520 meta priority 0:4d counter; }";
    star.hub
        .exec(&format!("nft table ip marks {{ {seen}; }}"))?;
    let ripwire = star.start("", &cases.map(|case| case.0))?;
    let start = |(number, (_, rip, ripng)): (u8, (&str, &str, &str))| {
        star.peer_with(Daemon::Bird, number, |peer| {
            (peer.rip_interface, peer.ripng_interface) = (rip.into(), ripng.into());
        })
    };
    let mut peers = (1..).zip(cases).map(start).collect::<Result<Vec<_>>>()?;

    for number in [1, 3, 4, 5] {
        star.hub.wait_for_route(stub(V4, number))?;
        peers[usize::from(number) - 1].wait_for_route(table[99])?;
    }
    star.wait_for_exchange(3, &peers[2])?;
    wait_for_kernel(
        &star.hub,
        stub(V4, 5),
        "via 10.9.9.9 dev p5 proto rip metric 120 onlink",
    )?;
    wait_for_ignored(&ripwire, "p2", "hop_limit")?;
    star.hub.wait_for_route(stub(V6, 1))?;
    assert_eq!(
        (star.hub.route(stub(V4, 2))?, peers[0].route(stub(V6, 0))?),
        (None, None)
    );

    let is_rip = |frame: &[u8]| frame.len() > 42 && frame[12..14] == [8, 0] && frame[23] == 17;
    let frame = marked?.wait_for(is_rip)?;
    assert_eq!((frame[15] >> 2, frame[22]), (10, 255));
    let counted = star.hub.exec("nft list table ip marks")?;
    assert!(!counted.contains("packets 0 "), "{counted}");
    let longest = 14 + 28 + 4 + 68 * 20;
    large?.wait_for(|frame| is_rip(frame) && frame.len() == longest)?;
    // The router's own timers would send no update within the test, and time nothing out.
    let frequent = frequent?;
    drop(peers.remove(3));
    star.hub.wait_for_no_route(stub(V4, 4))?;
    while frequent.try_receive()?.is_some() {}
    for _ in 0..20 {
        frequent.wait_for(is_rip)?;
    }
    Ok(())
}

#[test]
fn frr_hears_whichever_of_both_versions_it_wants() -> Result<()> {
    require!("vtysh", "ip");
    let star = Star::new(3)?;
    star.announce(0, [net("172.16.5.0/24")])?;
    let _ripwire = star.start(
        "",
        &["send = 'both'", "send = 'both'", "send = 'v2-broadcast'"],
    )?;
    let cases = [
        (1, 1, "172.16.0.0/16"),
        (2, 2, "172.16.5.0/24"),
        (3, 2, "172.16.5.0/24"),
    ];
    let peers = cases.map(|(number, version, _)| {
        star.peer_with(Daemon::Frr, number, |peer| {
            peer.rip_interface =
                format!("ip rip send version {version}\nip rip receive version {version}");
        })
    });
    for ((number, _, prefix), peer) in cases.into_iter().zip(peers) {
        let peer = peer?;
        star.hub.wait_for_route(stub(V4, number))?;
        peer.wait_for_route(prefix)?;
        let learned = peer.routes()?.into_keys();
        assert_eq!(
            learned
                .filter(|it| net("172.16.0.0/16").contains(it))
                .count(),
            1
        );
    }
    Ok(())
}

#[test]
fn routes_live_in_kernel_table_and_leave_the_one_before() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    let file = |table: &str| hub_config(&format!("kernel_table = {table}"), &[""]);
    let wait_for_table = |table: &str| {
        wait_until(&format!("RIP's routes are in `{table}` alone"), || {
            for (flag, family) in [(4, V4), (6, V6)] {
                let all = format!("ip -d -{flag} route show table all proto rip");
                let shown = star.hub.exec(&all)?;
                let is_there = |line: &str| line.contains(&format!(" table {table} "));
                ensure!(
                    shown.contains(&stub(family, 1).to_string()) && shown.lines().all(is_there),
                    "they are {shown}"
                );
            }
            Ok(true)
        })
    };
    let own = V4.network(11);
    star.hub
        .exec(&format!("ip route add blackhole {own} table 44"))?;
    let mut ripwire = start(&star.hub, &file("44"))?;
    let bird = star.peer(Daemon::Bird, 1)?;
    wait_for_table("44")?;
    bird.wait_for_route(own)?;
    let routes = ripwire.json("show routes")?;
    let learned = row(&routes, "prefix", stub(V4, 1))?;
    assert_eq!(learned["kernel_metric"], 120);

    for (value, table) in [("'main'", "main"), ("1000", "1000")] {
        reload(&ripwire, &file(value))?;
        wait_for_table(table)?;
        bird.wait_for_withdrawal(own)?;
    }
    ripwire.signal(Role::Supervisor, Signal::KILL)?;
    wait_until("all have ended", || Ok(star.hub.processes()?.is_empty()))?;
    ripwire.configure(&file("44"))?;
    ripwire.launch()?;
    wait_for_table("44")?;
    ripwire.stop()?;
    assert_eq!(
        star.hub.exec("ip route show table all proto rip")?.trim(),
        ""
    );
    Ok(())
}
