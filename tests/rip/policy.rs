//! Filters, offsets, tags, summaries, and routes from outside RIP.

use lab::Family::{self, V4};
use lab::{Daemon, Result, wait_until};

use super::scripted::Scripted;
use super::star::{Star, hub_config, net, reload, stub, wait_for_ignored, wait_for_metric};
use super::with_both_peers;
use crate::support::require;

with_both_peers!(
    routes_cross_as_the_policy_says,
    a_new_filter_withdraws_at_once_and_a_lifted_one_relearns
);

fn routes_cross_as_the_policy_says(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let ours = [
        "172.16.1.0/24",
        "172.16.2.0/28",
        "172.17.1.0/24",
        "172.17.2.0/24",
        "fd17:0:1::/48",
    ];
    star.announce(0, ours.map(net))?;
    star.announce(
        1,
        ["10.66.1.0/24", "10.67.1.0/24", "fd66:1::/32", "fd67:1::/32"].map(net),
    )?;
    let rip = "redistribute = ['connected', { source = 'static', metric = 3, tag = 7 }]
        routes = [{ prefix = '0.0.0.0/0', metric = 5 }, { prefix = '::/0', metric = 5 }, { prefix = '172.18.0.0/16', tag = 13 }]";
    let port = "cost = 2
        summaries = ['172.17.0.0/16', 'fd17::/32']
        import = { deny = ['10.66.0.0/16', 'fd66::/16'], offsets = [{ prefix = '10.67.0.0/16', add = 4 }] }
        export = { deny = [{ prefix = '172.16.0.0/16', min_length = 25 }, { tag = 13 }], offsets = [{ prefix = '172.16.1.0/24', add = 2 }] }";
    let ripwire = star.start(rip, &[port])?;
    let peer = star.peer(daemon, 1)?;
    star.wait_for_exchange(1, &peer)?;

    // An offset adds to the metric, as the cost does, and replaces nothing.
    wait_for_metric(&ripwire, net("10.67.1.0/24"), 1 + 2 + 4)?;
    wait_for_metric(&ripwire, net("fd67:1::/32"), 1 + 2)?;
    let redistributed = peer.wait_for_route("172.16.1.0/24")?;
    assert_eq!((redistributed.metric, redistributed.tag), (3 + 2 + 1, 7));
    for family in Family::BOTH {
        assert_eq!(peer.wait_for_route(family.everything())?.metric, 5 + 1);
    }
    for summary in ["172.17.0.0/16", "fd17::/32"] {
        assert_eq!(peer.wait_for_route(summary)?.metric, 3 + 1);
        let discard = star.hub.wait_for_route(summary)?;
        assert_eq!((discard.protocol, discard.gateways), (189, vec![]));
    }
    for hidden in [
        "172.16.2.0/28",
        "172.17.1.0/24",
        "172.18.0.0/16",
        "fd17:0:1::/48",
    ] {
        assert_eq!(peer.route(hidden)?, None, "{hidden}");
    }
    for refused in ["10.66.1.0/24", "fd66:1::/32"] {
        assert_eq!(star.hub.route(refused)?, None);
    }

    // A summary and its discard route last as long as the last route inside.
    star.hub
        .delete_routes(["172.17.1.0/24", "172.17.2.0/24"].map(net))?;
    peer.wait_for_withdrawal("172.17.0.0/16")?;
    star.hub.wait_for_no_route("172.17.0.0/16")
}

fn a_new_filter_withdraws_at_once_and_a_lifted_one_relearns(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let ripwire = star.start("", &[""])?;
    let peer = star.peer(daemon, 1)?;
    star.wait_for_exchange(1, &peer)?;

    for change in [
        "import = { allow = ['10.0.0.0/8'] }\nexport = { allow = ['10.0.0.0/8'] }",
        "passive = true",
    ] {
        reload(&ripwire, &hub_config("", &[change]))?;
        for family in Family::BOTH {
            peer.wait_for_withdrawal(stub(family, 0))?;
            star.hub.wait_for_no_route(stub(family, 1))?;
        }
        reload(&ripwire, &hub_config("", &[""]))?;
        star.wait_for_exchange(1, &peer)?;
    }
    Ok(())
}

#[test]
fn a_source_added_by_reload_is_announced_and_a_removed_one_withdrawn() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    star.hub
        .exec("ip route add blackhole 172.20.0.0/16 proto bgp")?;
    star.hub.exec("ip route add blackhole 172.21.0.0/16")?;
    let ripwire = star.start("redistribute = ['static']", &[""])?;
    let peer = star.peer(Daemon::Bird, 1)?;
    peer.wait_for_route("172.21.0.0/16")?;
    assert_eq!(
        (peer.route("172.20.0.0/16")?, peer.route(stub(V4, 0))?),
        (None, None)
    );

    reload(
        &ripwire,
        &hub_config("redistribute = [{ source = 'bgp', tag = 65 }]", &[""]),
    )?;

    assert_eq!(peer.wait_for_route("172.20.0.0/16")?.tag, 65);
    peer.wait_for_withdrawal("172.21.0.0/16")
}

#[test]
fn a_tag_crosses_from_bird_to_frr() -> Result<()> {
    require!("birdc", "vtysh");
    let star = Star::new(2)?;
    let _ripwire = star.start("", &["", ""])?;
    let _bird = star.peer_with(Daemon::Bird, 1, |bird| {
        bird.preamble =
            "protocol static { ipv4; route 172.22.0.0/16 blackhole { rip_tag = 4242; }; }
            protocol static { ipv6; route fd22::/32 blackhole { rip_tag = 4242; }; }"
                .into();
    })?;
    let frr = star.peer(Daemon::Frr, 2)?;
    for prefix in ["172.22.0.0/16", "fd22::/32"] {
        let route = frr.wait_for_route(prefix)?;
        assert_eq!((route.metric, route.tag), (3, 4242));
    }
    Ok(())
}

#[test]
fn only_listed_neighbours_are_heard_and_sent_to() -> Result<()> {
    require!("birdc", "nft");
    let star = Star::new(1)?;
    star.spoke(1).exec(
        "nft table ip deaf { chain input { type filter hook input priority 0; ip daddr 224.0.0.9 counter drop; }; }",
    )?;
    let peer = star.peer(Daemon::Bird, 1)?;
    let port = "accept_from = ['10.0.1.2/32']\nneighbors = ['10.0.1.2']\nunicast_only = true\nripng = false";
    let ripwire = star.start("", &[port])?;
    star.hub.wait_for_route(stub(V4, 1))?;

    star.announce(0, [V4.network(50)])?;
    peer.wait_for_route(V4.network(50))?;
    assert!(
        star.spoke(1)
            .exec("nft list ruleset")?
            .contains("packets 0 ")
    );

    drop(peer);
    star.spoke(1).port("eth0")?.add_address(V4.on_link(1, 3))?;
    let stranger = Scripted::new(star.spoke(1), (V4.address(1, 3), 520), V4.address(1, 1))?;
    stranger.announce(&[V4.network(51)], 1)?;
    wait_for_ignored(&ripwire, "p1", "not_accepted")?;
    assert_eq!(star.hub.route(V4.network(51))?, None);
    Ok(())
}

#[test]
fn the_kernel_metric_lets_another_daemons_route_win_or_lose() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    let rivals = [
        (stub(V4, 1), "192.168.0.2"),
        (stub(Family::V6, 1), "fd01::2"),
    ];
    for (prefix, gateway) in rivals {
        star.hub.exec(&format!(
            "ip route add {prefix} via {gateway} proto ospf metric 50"
        ))?;
    }
    let ripwire = star.start("kernel_metric = 60", &[""])?;
    let _peer = star.peer(Daemon::Bird, 1)?;
    let wait_for_routes = |expected: [(u32, u8); 2]| {
        wait_until(
            &format!("the metrics and protocols are {expected:?}"),
            || {
                let routes = star.hub.routes()?;
                Ok(rivals.iter().all(|rival| {
                    let to_prefix = routes.iter().filter(|route| route.prefix == rival.0);
                    to_prefix
                        .map(|route| (route.metric, route.protocol))
                        .eq(expected)
                }))
            },
        )
    };
    wait_for_routes([(50, 188), (60, 189)])?;

    reload(&ripwire, &hub_config("kernel_metric = 40", &[""]))?;
    wait_for_routes([(40, 189), (50, 188)])
}
