//! Authentication, with each kind of key that the peers have.

use std::process::Command;
use std::time::SystemTime;

use lab::Family::V4;
use lab::{Daemon, PeerConfig, Result, stdout_of, wait_until};
use serde_json::json;

use super::star::{Star, counters, stub, wait_for_ignored};
use super::with_both_peers;
use crate::support::require;

with_both_peers!(
    each_kind_of_key_works_both_ways,
    a_wrong_or_missing_key_lets_no_route_through,
    keys_roll_over_without_one_refused_packet,
);

pub const SECRET: &str = "open-sesame";

/// ripwire's name for each algorithm, and the peer's words for an interface with that key.
pub fn kinds(daemon: Daemon) -> Vec<(&'static str, String)> {
    let bird = |algorithm| {
        format!(
            "authentication cryptographic; password {SECRET:?} {{ id 1; algorithm {algorithm}; }};"
        )
    };
    let frr =
        |mode| format!("ip rip authentication mode {mode}\nip rip authentication string {SECRET}");
    match daemon {
        Daemon::Bird => vec![
            (
                "password",
                format!("authentication plaintext; password {SECRET:?};"),
            ),
            ("md5", bird("keyed md5")),
            ("sha1", bird("keyed sha1")),
            ("hmac-sha1", bird("hmac sha1")),
            ("hmac-sha256", bird("hmac sha256")),
            ("hmac-sha384", bird("hmac sha384")),
            ("hmac-sha512", bird("hmac sha512")),
        ],
        Daemon::Frr => vec![
            ("password", frr("text")),
            ("md5", frr("md5 auth-length rfc")),
            ("md5", frr("md5 auth-length old-ripd")),
        ],
    }
}

pub fn key(algorithm: &str, secret: &str) -> String {
    format!("keys = [{{ id = 1, algorithm = '{algorithm}', secret = '{secret}' }}]")
}

fn each_kind_of_key_works_both_ways(daemon: Daemon) -> Result<()> {
    let kinds = kinds(daemon);
    let star = Star::new(kinds.len())?;
    // Enough to fill packets to the brim.
    let table = V4.many_prefixes(60);
    star.announce(0, table.clone())?;
    let ripwire = star.start(
        "",
        &Vec::from_iter(kinds.iter().map(|kind| key(kind.0, SECRET))),
    )?;
    let start =
        |(number, (_, words))| star.peer_with(daemon, number, |peer| peer.rip_interface = words);
    let peers = (1..).zip(kinds).map(start).collect::<Result<Vec<_>>>()?;

    for (number, peer) in (1..).zip(&peers) {
        star.wait_for_exchange(number, peer)?;
        wait_until("the peer has the whole table", || {
            let routes = peer.routes()?;
            Ok(table.iter().all(|prefix| routes.contains_key(prefix)))
        })?;
    }
    for shown in [
        "show status",
        "show neighbors",
        "show interfaces",
        "show counters",
        "check",
    ] {
        assert!(!ripwire.text(shown)?.contains(SECRET), "{shown}");
    }
    assert!(!ripwire.log().contains(SECRET));
    Ok(())
}

fn a_wrong_or_missing_key_lets_no_route_through(daemon: Daemon) -> Result<()> {
    let kinds = kinds(daemon);
    let (password, md5) = (kinds[0].1.as_str(), kinds[1].1.as_str());
    let cases = [
        (key("password", "guess"), password, "wrong_secret"),
        (key("md5", "guess"), md5, "wrong_secret"),
        (key("md5", SECRET), "", "unauthenticated"),
        (String::new(), md5, "unexpected_authentication"),
    ];
    let star = Star::new(cases.len())?;
    let ripwire = star.start("", &cases.each_ref().map(|case| &case.0))?;
    let start = |(number, case): (u8, &(_, &str, _))| {
        star.peer_with(daemon, number, |peer| peer.rip_interface = case.1.into())
    };
    let peers = (1..).zip(&cases).map(start).collect::<Result<Vec<_>>>()?;

    for ((number, peer), (_, _, reason)) in (1..).zip(&peers).zip(&cases) {
        wait_for_ignored(&ripwire, format!("p{number}"), reason)?;
        // RIPng has no keys, and shows that the peer's first updates have come and gone.
        star.hub.wait_for_route(stub(lab::Family::V6, number))?;
        assert_eq!(star.hub.route(stub(V4, number))?, None);
        assert_eq!(peer.route(stub(V4, 0))?, None);
    }
    let log = ripwire.log();
    assert!(log.contains("ignored from 10.0.") && !log.contains(SECRET) && !log.contains("guess"));
    Ok(())
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

/// The peers read times in the local zone, and each in a format of its own.
fn date(time: u64, format: &str) -> Result<String> {
    let mut date = Command::new("date");
    Ok(stdout_of(
        date.env("LC_ALL", "C")
            .arg(format!("-d@{time}"))
            .arg(format),
    )?
    .trim()
    .into())
}

fn rolling_keys(daemon: Daemon, switch: u64, expiry: u64) -> Result<PeerConfig> {
    let mut config = PeerConfig::on(&["eth0"]);
    match daemon {
        Daemon::Bird => {
            let (switch, expiry) = (date(switch, "+%F %T")?, date(expiry, "+%F %T")?);
            config.rip_interface = format!(
                r#"authentication cryptographic;
                password "old" {{ id 1; algorithm keyed md5; generate to "{switch}"; accept to "{expiry}"; }};
                password "new" {{ id 2; algorithm keyed md5; generate from "{switch}"; }};"#
            );
        }
        Daemon::Frr => {
            let (switch, expiry) = (
                date(switch, "+%T %-d %b %Y")?,
                date(expiry, "+%T %-d %b %Y")?,
            );
            config.preamble = format!(
                "key chain rolling
                key 1\nkey-string old
                send-lifetime 00:00:00 1 Jan 2020 {switch}
                accept-lifetime 00:00:00 1 Jan 2020 {expiry}\nexit
                key 2\nkey-string new
                send-lifetime {switch} infinite\nexit\nexit"
            );
            config.rip_interface =
                "ip rip authentication mode md5\nip rip authentication key-chain rolling".into();
        }
    }
    Ok(config)
}

fn keys_roll_over_without_one_refused_packet(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let (switch, expiry) = (unix_time() + 3, unix_time() + 5);
    let (switch_text, expiry_text) = (date(switch, "-Iseconds")?, date(expiry, "-Iseconds")?);
    let keys = format!(
        "keys = [
            {{ id = 1, algorithm = 'md5', secret = 'old', send_until = {switch_text}, accept_until = {expiry_text} }},
            {{ id = 2, algorithm = 'md5', secret = 'new', send_from = {switch_text} }},
        ]"
    );
    let ripwire = star.start("update_interval = '200ms'", &[keys])?;
    let peer = lab::Peer::start(
        daemon,
        star.spoke(1),
        &rolling_keys(daemon, switch, expiry)?,
    )?;
    star.wait_for_exchange(1, &peer)?;

    wait_until("the old key has expired", || Ok(unix_time() > expiry))?;
    star.announce(0, [V4.network(50)])?;
    star.announce(1, [V4.network(51)])?;

    peer.wait_for_route(V4.network(50))?;
    star.hub.wait_for_route(V4.network(51))?;
    // FRR never signs its first request.
    let expected = match daemon {
        Daemon::Bird => json!({}),
        Daemon::Frr => json!({ "unauthenticated": 1 }),
    };
    assert_eq!(counters(&ripwire, "p1")?["ignored_packets"], expected);
    assert!(!peer.log().contains("Authentication failed"));
    Ok(())
}

#[test]
fn frr_is_heard_again_after_it_restarts_and_counts_from_1() -> Result<()> {
    require!("vtysh");
    let star = Star::new(1)?;
    let rip = "update_interval = '1s'\ntimeout = '3s'";
    let _ripwire = star.start(rip, &[key("md5", SECRET)])?;
    let md5 = |frr: &mut PeerConfig| frr.rip_interface = kinds(Daemon::Frr).remove(1).1;
    // A large table takes its count further than its successor will come.
    let table = V4.many_prefixes(1000);
    star.announce(1, table.clone())?;
    let frr = star.peer_with(Daemon::Frr, 1, md5)?;
    wait_until("the table has come", || Ok(star.hub.routes()?.len() > 1000))?;

    drop(frr);
    star.spoke(1).delete_routes(table)?;
    star.announce(1, [V4.network(50)])?;
    let _frr = star.peer_with(Daemon::Frr, 1, md5)?;

    star.hub.wait_for_route(V4.network(50)).map(drop)
}
