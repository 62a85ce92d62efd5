//! The commands and the metrics say what is accelerated, and name the rule for what is not.

use lab::{Family, Firewall, Result, Stream, Veth, stdout_of};

use super::rig::{ACCELERATE, line_config, settled, treatment};
use crate::commands::monitoring::scrape;
use crate::support::{Line, require, start};

#[test]
fn each_names_table_chain_and_rule() -> Result<()> {
    require!("nft", "iptables-nft");
    let net = Line::new()?;
    net.bob.own("10.0.9.0/24")?;
    net.router.add_route("10.0.9.0/24", Line::bob(Family::V4))?;
    // Only iptables takes such a name.
    let chain = "a\u{1b}[2J\"b";
    for arguments in [
        &["-N", chain][..],
        &["-A", "FORWARD", "-i", "west", "-j", chain],
        &["-A", chain, "-d", "10.0.9.1", "-j", "DROP"],
        &["-A", chain, "-d", "10.0.9.2", "-m", "limit", "-j", "ACCEPT"],
    ] {
        stdout_of(net.router.command("iptables-nft").args(arguments))?;
    }
    let ripwire = start(&net.router, &line_config("xdp", ""))?;
    for command in ["show status", "doctor"] {
        let report = ripwire.text(command)?;
        assert!(
            report.contains("set `accelerate_firewall = true`"),
            "{report}"
        );
    }

    ripwire.configure(&line_config("xdp", ACCELERATE))?;
    ripwire.text("reload")?;
    net.wait_for_fast_path()?;
    let firewall = settled(&ripwire)?;
    assert_eq!(
        treatment(&firewall, "ipv4", "west", "east")?,
        "partly_classified"
    );
    assert_eq!(treatment(&firewall, "ipv4", "east", "west")?, "plain");

    let _streams = [
        Stream::start(&net.alice, &net.bob, "10.0.9.1".parse()?)?,
        Stream::start(&net.alice, &net.bob, "10.0.9.2".parse()?)?,
    ];
    // The chains are 1 and 2, and the rules follow.
    let rule = |handle| format!(r#"rule {handle} of nftables chain `ip filter a\u{{1b}}[2J\"b`"#);
    for (command, words) in [
        ("show status", rule(5)),
        (
            "show status",
            "IPv4 from east to east, west: plain routing".into(),
        ),
        (
            "show status",
            "forwards some IPv4 traffic (firewall)".into(),
        ),
        ("doctor", rule(5)),
        (
            "route get 10.0.9.1",
            format!("from west: dropped by {}", rule(4)),
        ),
        ("route get 10.0.9.2", rule(5)),
        ("trace --reason firewall_drop -n 1", rule(4)),
        ("trace --reason firewall -n 1", rule(5)),
    ] {
        let report = ripwire.text(command)?;
        assert!(
            report.contains(&words) && !report.contains('\u{1b}'),
            "{command}: {report}"
        );
    }
    assert_eq!(
        ripwire.json("route get 10.0.9.3")?["firewall"],
        serde_json::json!([])
    );
    let metrics = scrape(&net.router, "127.0.0.1")?;
    for sample in [
        "ripwire_firewall_in_force 1",
        r#"ripwire_firewall_pairs{family="ipv4",treatment="plain"} 2"#,
        r#"rule="rule 5 of nftables chain `ip filter a\\u{1b}[2J\\\"b`"#,
    ] {
        assert!(metrics.contains(sample), "{sample}: {metrics}");
    }
    Ok(())
}

#[test]
fn interfaces_that_the_rules_cannot_tell_apart_are_judged_once() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
    let mut config = line_config("xdp", ACCELERATE);
    // They exceed the limit on groups, unless they fall into one. `doctor` needs no router to say so.
    for number in 0..firewall::classifier::MAX_GROUPS / 2 + 1 {
        let names = [format!("guest{number}"), format!("other{number}")];
        Veth::default().link((&net.router, &names[0]), (&net.router, &names[1]))?;
        config.extend(names.map(|name| format!("[[interface]]\nname = {name:?}\n")));
    }
    let ripwire = lab::Ripwire::new(&net.router, crate::support::RIPWIRE, &config)?;
    let doctor = || {
        anyhow::Ok(String::from_utf8(
            ripwire.command("doctor").output()?.stdout,
        )?)
    };
    let chain = "table ip t { chain c { type filter hook forward priority 0; }; }";
    Firewall::nft(
        &net.router,
        &format!("{chain}\nadd rule ip t c iifname \"guest*\" udp dport 9 drop"),
    )?;
    let report = doctor()?;
    assert!(report.contains("and 59 more to east, guest0"), "{report}");
    assert!(!report.contains("groups of interfaces"), "{report}");

    for name in ["guest", "other"] {
        let rule =
            |number| format!("add rule ip t c iifname {name}{number} udp dport {number} drop\n");
        Firewall::nft(&net.router, &String::from_iter((0..65).map(rule)))?;
    }
    let report = doctor()?;
    assert!(
        report.contains("more than 128 groups of interfaces"),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_rule_that_established_flows_get_past_is_not_in_their_way() -> Result<()> {
    require!("nft");
    let net = Line::new()?;
    let ripwire = start(&net.router, &line_config("xdp", ACCELERATE))?;
    let logs = (1..10).map(|port| format!("tcp dport {port} log"));
    for (rules, expected, is_handoff) in [
        ("ct state invalid log drop", "flows", false),
        ("ct state new limit rate 100/second accept", "flows", false),
        ("ct mark set 1", "flows", false),
        ("meta ipsec exists accept", "flows", false),
        (&Vec::from_iter(logs).join(";"), "flows", true),
        ("ct state established log", "linux", true),
        ("meta length 77 drop", "linux", true),
    ] {
        let chain = format!(
            "type filter hook forward priority 0; {rules}; ct state established accept; drop;"
        );
        let script = format!("flush ruleset; table ip t {{ chain c {{ {chain} }}; }}");
        Firewall::nft(&net.router, &script)?;
        let found = treatment(&settled(&ripwire)?, "ipv4", "west", "east")?;
        let status = ripwire.text("show status")?;
        let found = (found.as_str(), status.contains("accept bulk traffic"));
        assert_eq!(found, (expected, is_handoff), "{rules}: {status}");
    }
    Ok(())
}
