//! `ripwire doctor`, and the remedies that it prints.

use std::net::UdpSocket;

use lab::{Result, Ripwire};
use serde_json::Value;

use super::outcome;
use crate::support::{Line, RIPWIRE, config, require};

/// Those that have a remedy, as their check and that remedy.
fn complaints(ripwire: &Ripwire) -> Result<Vec<(String, String)>> {
    let report: Value = serde_json::from_slice(&ripwire.command("doctor --json").output()?.stdout)?;
    let findings = report["findings"].as_array().into_iter().flatten();
    Ok(findings
        .filter_map(|it| Some((it["check"].as_str()?.into(), it["remedy"].as_str()?.into())))
        .collect())
}

#[test]
fn each_printed_command_mends_its_fault() -> Result<()> {
    require!("ip", "sysctl", "ethtool");
    let net = Line::new()?;
    let (_, far) = lab::join(3, (&net.router, "south"), (&net.router, "far"))?;
    let ripwire = Ripwire::new(
        &net.router,
        RIPWIRE,
        &config("auto", &["west", "east", "south"]),
    )?;
    let shell = |script: &str| lab::stdout_of(net.router.command("sh").args(["-ec", script]));
    assert_eq!(complaints(&ripwire)?, []);

    for (fault, check) in [
        ("sysctl net.ipv4.ip_forward=0", "forwarding"),
        ("sysctl net.ipv6.conf.all.forwarding=0", "forwarding"),
        ("ethtool -K far gro off", "peer"),
        ("ethtool -K far tx on", "offloads"),
        ("ip link set west down", "link"),
    ] {
        shell(fault)?;
        let found = complaints(&ripwire)?;
        assert!(found.iter().any(|it| it.0 == check), "{fault}: {found:?}");
        for (_, remedy) in found.iter().filter(|it| it.0 == check) {
            shell(remedy)?;
        }
        lab::wait_until(&format!("`{fault}` is mended"), || {
            Ok(complaints(&ripwire)?.is_empty())
        })?;
    }
    far.delete()?;
    let (code, report) = outcome(&mut ripwire.command("doctor"))?;
    assert!(
        code == Some(1) && report.contains("there is no such interface"),
        "{report}"
    );
    Ok(())
}

#[test]
fn it_finds_rivals_and_rules_but_does_not_mind_its_own_router() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
    let checks = |ripwire| {
        Ok::<_, anyhow::Error>(Vec::from_iter(
            complaints(ripwire)?.into_iter().map(|it| it.0),
        ))
    };
    let second = Ripwire::new(&net.router, RIPWIRE, &config("auto", &["west"]))?;
    let socket = net.router.run(|| Ok(UdpSocket::bind("0.0.0.0:520")?))?;
    assert_eq!(checks(&second)?, ["daemons"]);
    drop(socket);

    let running = net.start("xdp")?;
    assert_eq!(complaints(&running)?, []);
    assert!(checks(&second)?.contains(&"program".into()));

    net.router.exec(
        "nft table inet t { chain c { type filter hook forward priority 0; policy drop; }; }",
    )?;
    // A veth sends jumbo frames on the fast path too.
    net.west.set_mtu(9000)?;
    assert_eq!(checks(&running)?, ["rules"]);
    Ok(())
}
