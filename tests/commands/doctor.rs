//! `ripwire doctor`, and the remedies that it prints.

use std::net::{TcpListener, UdpSocket};
use std::time::{Duration, SystemTime};

use lab::{Result, Ripwire};
use serde_json::Value;

use super::privileges::as_member;
use super::run_dir::{cramped, remount};
use super::{has_row, outcome};
use crate::support::{Line, RIPWIRE, config, require};

/// Those that have a remedy, as their check and that remedy.
fn complaints(ripwire: &Ripwire) -> Result<Vec<(String, String)>> {
    let report: Value = serde_json::from_slice(&ripwire.command("doctor --json").output()?.stdout)?;
    let findings = report["findings"].as_array().into_iter().flatten();
    Ok(findings
        .filter_map(|it| Some((it["check"].as_str()?.into(), it["remedy"].as_str()?.into())))
        .collect())
}

fn checks(ripwire: &Ripwire) -> Result<Vec<String>> {
    Ok(complaints(ripwire)?.into_iter().map(|it| it.0).collect())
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
fn it_finds_conflicts_and_rules_but_does_not_mind_its_own_router() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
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

#[test]
fn remedies_work_whatever_the_interface_is_called() -> Result<()> {
    require!("sysctl");
    let net = Line::new()?;
    for (number, name) in (3..).zip(["a;b", "a'$b.1", "a=b*"]) {
        let (port, _) = lab::join(
            number,
            (&net.router, name),
            (&net.bob, &format!("p{number}")),
        )?;
        let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("auto", &[name]))?;
        net.router
            .sysctl(&format!("ipv4/conf/{name}/forwarding"), "0")?;
        net.router
            .sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1")?;
        for is_small in [false, true] {
            if is_small {
                port.set_mtu(1000)?;
            }
            assert!(checks(&ripwire)?.contains(&"forwarding".into()));
            for (_, remedy) in complaints(&ripwire)?
                .iter()
                .filter(|it| it.0 == "forwarding")
            {
                lab::stdout_of(net.router.command("sh").args(["-ec", remedy]))?;
            }
            assert!(!checks(&ripwire)?.contains(&"forwarding".into()), "{name}");
        }
    }
    Ok(())
}

#[test]
fn it_finds_a_time_that_no_key_covers() -> Result<()> {
    require!();
    let net = Line::new()?;
    let in_days = |days: u32| {
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(86_400) * days)
    };
    let (past, soon, late) = ("2001-01-01T00:00:00Z", in_days(2), in_days(90));
    for (lifetimes, expected) in [
        (vec![format!("send_until = {past}")], "problem"),
        (vec![format!("accept_until = {past}")], "problem"),
        (vec![format!("send_from = {soon}")], "problem"),
        (
            vec![
                format!("send_until = {soon}"),
                format!("send_from = {late}"),
            ],
            "warning",
        ),
        (
            vec![
                format!("send_until = {soon}"),
                format!("send_from = {soon}"),
            ],
            "ok",
        ),
        (vec![format!("accept_until = {past}"), String::new()], "ok"),
        (vec![format!("send_until = {late}")], "ok"),
        (vec!["send_until = 9999-12-31T23:00:00-05:00".into()], "ok"),
    ] {
        let keys = lifetimes.iter().enumerate().map(|(id, lifetime)| {
            format!("[[interface.keys]]\nid = {id}\nalgorithm = 'md5'\nsecret = 'x'\n{lifetime}\n")
        });
        let text = config("xdp", &["west"]) + &String::from_iter(keys);
        let (code, report) =
            outcome(&mut Ripwire::new(&net.router, RIPWIRE, &text)?.command("doctor"))?;
        assert!(
            has_row(&report, &format!("{expected} west keys")),
            "{text}{report}"
        );
        assert_eq!(code, Some((expected == "problem").into()));
    }
    Ok(())
}

#[test]
fn it_finds_a_run_dir_that_takes_no_state() -> Result<()> {
    require!("mount");
    let net = Line::new()?;
    let ripwire = cramped(&net)?;
    for (fault, cure, cause) in [
        ("ro", "rw", "Read-only"),
        ("nr_blocks=1", "size=64k", "No space"),
        ("nr_inodes=2", "nr_inodes=99", "No space"),
    ] {
        remount(&ripwire, fault)?;
        let (code, report) = outcome(&mut ripwire.command("doctor"))?;
        assert!(code == Some(1) && report.contains(cause), "{report}");
        remount(&ripwire, cure)?;
        assert_eq!(complaints(&ripwire)?, []);
    }
    Ok(())
}

#[test]
fn it_finds_a_metrics_address_that_cannot_be_served() -> Result<()> {
    require!();
    let net = Line::new()?;
    let _conflict = net.router.run(|| Ok(TcpListener::bind("0.0.0.0:9000")?))?;
    for (metrics, expected) in [
        ("listen = '10.0.1.1:9000'", &["metrics"][..]),
        ("listen = '10.0.1.2:9520'", &["metrics"]),
        ("listen = '10.0.1.1:9520'", &[]),
        ("listen = '10.0.1.2:9520'\nenabled = false", &[]),
    ] {
        let text = config("xdp", &["west"]) + "[metrics]\n" + metrics;
        assert_eq!(
            checks(&Ripwire::new(&net.router, RIPWIRE, &text)?)?,
            expected,
            "{metrics}"
        );
    }
    Ok(())
}

#[test]
fn it_knows_its_own_program_where_the_pins_are_out_of_sight() -> Result<()> {
    require!("unshare", "mount", "setpriv");
    let net = Line::new()?;
    let ripwire = net.start("xdp")?;
    // As `ip netns exec` hides /sys/fs/bpf.
    let script = r#"mount -n -t tmpfs tmpfs "$1" && exec "$2" -c "$3" doctor"#;
    let mut unshare = net.router.command("unshare");
    unshare
        .args(["--mount", "sh", "-c", script, "sh"])
        .arg(net.lab.bpffs());
    let (code, report) = outcome(unshare.arg(RIPWIRE).arg(ripwire.config_file()))?;
    assert!(
        code == Some(0) && !report.contains("XDP program"),
        "{report}"
    );

    let (_, report) = as_member(&net.router, &ripwire.config_file(), "doctor")?;
    assert!(
        report.contains("cannot tell whose") && !report.contains("xdp off"),
        "{report}"
    );

    // Like root in a container, this one cannot see whose the RIP sockets are.
    let mut setpriv = net.router.command("setpriv");
    setpriv.args(["--bounding-set=-all", RIPWIRE, "doctor", "-c"]);
    let (_, report) = outcome(setpriv.arg(ripwire.config_file()))?;
    assert!(report.contains("no other daemon has the ports"), "{report}");
    Ok(())
}
