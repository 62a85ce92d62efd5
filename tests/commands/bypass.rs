//! `bypass_firewall` leaves NAT in force, and the operator sees what is bypassed.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use lab::{Family, Result, stdout_of, wait_until};

use super::monitoring::scrape;
use crate::support::{Line, config, in_both_engines, require, start};

in_both_engines!(nat_is_skipped_only_by_its_own_key);

/// The source that bob sees on a new flow of alice's.
fn source_at_bob(net: &Line, family: Family) -> Result<IpAddr> {
    let sink = net
        .bob
        .run(|| Ok(UdpSocket::bind((Line::bob(family), 0))?))?;
    sink.set_read_timeout(Some(Duration::from_secs(10)))?;
    let sender = net
        .alice
        .run(|| Ok(UdpSocket::bind((Line::alice(family), 0))?))?;
    sender.send_to(b"x", sink.local_addr()?)?;
    Ok(sink.recv_from(&mut [0])?.1.ip())
}

fn nat_is_skipped_only_by_its_own_key(engine: &str) -> Result<()> {
    require!("nft", "iptables-legacy");
    let net = Line::new()?;
    let bypassing = |keys: &str| {
        let keys = format!("[dataplane]\nbypass_firewall = true\n{keys}");
        config(engine, &["west", "east"]).replace("[dataplane]", &keys)
    };
    let shell = |script| stdout_of(net.router.command("sh").args(["-ec", script]));
    shell(
        "nft 'table inet t { chain guard { type filter hook forward priority 0; tcp dport 23 drop; }; }'",
    )?;
    let ripwire = start(&net.router, &bypassing(""))?;
    net.wait_for_fast_path()?;
    let assert_told = |chain: &str| {
        for command in ["show status", "doctor"] {
            let report = ripwire.text(command)?;
            let mut lines = report.lines().filter(|line| line.contains("bypasses"));
            assert!(lines.any(|line| line.contains(chain)), "{report}");
        }
        assert!(scrape(&net.router, "127.0.0.1")?.contains("ripwire_rules_bypassed 1"));
        anyhow::Ok(())
    };
    assert_told("inet t guard")?;

    let masquerades = [
        (
            Family::V4,
            "iptables-legacy -w -t nat -A POSTROUTING -o east -j MASQUERADE",
        ),
        (
            Family::V6,
            "nft 'table ip6 t { chain hide { type nat hook postrouting priority 100; masquerade; }; }'",
        ),
    ];
    for (family, script) in masquerades {
        shell(script)?;
        wait_until("NAT is noticed", || {
            Ok(
                ripwire.json(&format!("route get {}", Line::bob(family)))?["to_linux"]
                    == "firewall",
            )
        })?;
        assert_eq!(source_at_bob(&net, family)?, family.address(2, 1));
    }

    ripwire.configure(&bypassing("bypass_nat = true"))?;
    ripwire.text("reload")?;
    net.wait_for_fast_path()?;
    assert_told("ip6 t hide")?;
    assert_told("table nat")
}
