//! A router on which Linux does not forward says so, and attracts no traffic.

use lab::Family::{V4, V6};
use lab::{Daemon, Result, wait_until};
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
    peer.wait_for_route(own[0].parse::<lab::IpNet>()?)?;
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
    peer.wait_for_route(own[1].parse::<lab::IpNet>()?)?;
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
