//! bpftool shows small tables by prefix, and large ones only on request.

use std::fmt::Write;
use std::ops::Range;

use anyhow::ensure;
use lab::{Result, Ripwire, Role, Signal, stdout_of, wait_until};
use serde_json::Value;

use crate::support::{Line, config, require, start};

fn with_route_maps(value: &str) -> String {
    let keys = format!("[dataplane]\nroute_maps = {value}");
    config("xdp", &["west", "east"]).replace("[dataplane]", &keys)
}

/// Adds or deletes the numbered host routes.
fn change(net: &Line, verb: &str, numbers: Range<u32>) -> Result<()> {
    let mut batch = String::new();
    for number in numbers {
        writeln!(
            batch,
            "route {verb} 10.9.{}.{} dev east",
            number / 256,
            number % 256
        )?;
    }
    let file = tempfile::NamedTempFile::new()?;
    let mut ip = net.router.command("ip");
    let input = std::fs::write(&file, batch).and_then(|()| file.reopen())?;
    stdout_of(ip.args(["-batch", "-"]).stdin(input)).map(drop)
}

/// Waits until bpftool shows every IPv4 prefix, or for this cause none. The IPv6 table stays small.
fn wait_for_listing(ripwire: &Ripwire, routes: u64, cause: Option<&str>) -> Result<()> {
    let mut kernel = Value::Null;
    wait_until("the table is in force", || {
        kernel = ripwire.json("show status")?["kernel"].take();
        let prefixes = kernel["ipv4"]["prefixes"].as_u64().unwrap_or(0);
        Ok(kernel["settled"] == true && (routes..routes + 50).contains(&prefixes))
    })?;
    for (family, pin, cause) in [
        ("ipv4", "rw_routes_v4", cause),
        (
            "ipv6",
            "rw_routes_v6",
            cause.filter(|it| it.contains("false")),
        ),
    ] {
        let mut bpftool = ripwire.node().command("bpftool");
        let dump = bpftool.args(["map", "dump", "pinned"]);
        let listed = stdout_of(dump.arg(ripwire.pin_dir().join(pin)))?;
        let listed = listed.matches("\"action\"").count();
        let (status, given) = (&kernel[family], kernel[family]["unlisted"].as_str());
        let is_right = match cause {
            None => given.is_none() && status["prefixes"] == listed,
            Some(cause) => given.is_some_and(|it| it.contains(cause)) && listed == 0,
        };
        ensure!(is_right, "{pin} lists {listed} prefixes of {status}");
    }
    Ok(())
}

#[test]
fn the_listing_follows_the_size_of_the_table_and_the_configuration() -> Result<()> {
    require!("ip", "bpftool");
    let net = Line::new()?;
    let mut ripwire = start(&net.router, &config("xdp", &["west", "east"]))?;
    let too_large = Some("20000 prefixes");
    wait_for_listing(&ripwire, 0, None)?;

    change(&net, "add", 0..20_000)?;
    wait_for_listing(&ripwire, 20_000, too_large)?;
    assert!(ripwire.log().contains("bpftool no longer shows the routes"));
    assert!(ripwire.text("show status")?.contains("route_maps = true"));

    ripwire.configure(&with_route_maps("true"))?;
    ripwire.text("reload")?;
    wait_for_listing(&ripwire, 20_000, None)?;

    ripwire.configure(&with_route_maps("\"auto\""))?;
    ripwire.text("reload")?;
    wait_for_listing(&ripwire, 20_000, too_large)?;

    change(&net, "del", 16_000..20_000)?;
    wait_for_listing(&ripwire, 16_000, too_large)?;
    change(&net, "del", 1_000..16_000)?;
    wait_for_listing(&ripwire, 1_000, None)?;

    // A successor that begins with a large table empties the map that it finds.
    let old = ripwire.signal(Role::Control, Signal::STOP)?;
    change(&net, "add", 1_000..20_000)?;
    ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, old)?;
    wait_for_listing(&ripwire, 20_000, too_large)?;

    ripwire.configure(&with_route_maps("false"))?;
    ripwire.text("reload")?;
    wait_for_listing(&ripwire, 20_000, Some("false"))
}
