//! A router on which Linux does not forward says so, and attracts no traffic.

use lab::Family::{V4, V6};
use lab::{Daemon, IpNet, Result, wait_until};
use serde_json::json;

use super::monitoring::scrape;
use crate::rip::star::{Star, stub};
use crate::support::require;

#[test]
fn it_is_not_called_ready_and_withdraws_all_but_its_own_addresses() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let own = ["10.9.9.9/32", "fd00:9::9/128"];
    for address in own {
        star.hub.port("lo")?.add_address(address)?;
    }
    star.hub.sysctl("ipv4/ip_forward", "0")?;
    let (ripwire, peer) = (star.start("", &[""])?, star.peer(Daemon::Bird, 1)?);
    peer.wait_for_route(stub(V6, 0))?;
    peer.wait_for_route(own[0].parse::<IpNet>()?)?;
    star.hub.wait_for_route(stub(V4, 1))?;
    peer.wait_for_withdrawal(stub(V4, 0))?;

    let status = ripwire.text("show status")?;
    assert!(
        status.contains("not forwarding IPv4\n") && status.contains("Linux drops IPv4"),
        "{status}"
    );
    assert!(
        !status.contains("ready") && !status.contains("Linux forwards"),
        "{status}"
    );
    let metrics = scrape(&star.hub, "127.0.0.1")?;
    assert!(metrics.contains(r#"ripwire_not_forwarded{family="ipv4"} 1"#));

    star.hub.sysctl("ipv4/ip_forward", "1")?;
    star.hub.sysctl("ipv6/conf/all/forwarding", "0")?;
    peer.wait_for_route(stub(V4, 0))?;
    peer.wait_for_withdrawal(stub(V6, 0))?;
    peer.wait_for_route(own[1].parse::<IpNet>()?)?;
    assert_eq!(
        ripwire.json("show status")?["not_forwarded"],
        json!(["ipv6"])
    );

    // Many networks have no IPv6.
    star.hub.port("p1")?.delete_address(V6.on_link(1, 1))?;
    wait_until("it is ready", || {
        Ok(super::has_row(&ripwire.text("show status")?, "state ready"))
    })
}

#[test]
fn a_server_announces_what_it_delivers_to_itself() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    for words in [
        "address add 10.21.0.1/24",
        "address add fd80:21::1/64",
        "address add 10.23.0.1/32",
        "address add 10.25.0.1/32 scope host",
        "route add local 10.22.0.0/24",
        "route add local fd80:22::/48",
    ] {
        star.hub.exec(&format!("ip {words} dev lo"))?;
    }
    star.hub.sysctl("ipv4/ip_forward", "0")?;
    star.hub.sysctl("ipv6/conf/all/forwarding", "0")?;
    let routes = "routes = ['10.22.0.0/24', 'fd80:22::/64', '10.25.0.1/32', '10.22.0.0/16']";
    let _ripwire = star.start(routes, &["summaries = ['10.23.0.0/24']"])?;
    let peer = star.peer(Daemon::Bird, 1)?;

    for prefix in [
        "10.21.0.0/24",
        "fd80:21::/64",
        "10.22.0.0/24",
        "fd80:22::/64",
        "10.23.0.0/24",
        "10.25.0.1/32",
    ] {
        peer.wait_for_route(prefix.parse::<IpNet>()?)?;
    }
    peer.wait_for_withdrawal("10.22.0.0/16".parse::<IpNet>()?)
}
