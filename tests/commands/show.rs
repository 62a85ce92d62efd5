//! The commands that report, and the exit codes.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use lab::Family::{V4, V6};
use lab::{Daemon, Result, Ripwire, Stream, wait_until};

use super::{has_row, outcome};
use crate::rip::star::{Star, row, stub, wait_for_metric};
use crate::support::{Line, RIPWIRE, config, require, start};

#[test]
fn exit_codes_tell_the_kinds_of_failure_apart() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("ripwire.toml");
    let run = |arguments: &str| {
        outcome(
            Command::new(RIPWIRE)
                .arg("-c")
                .arg(&file)
                .args(arguments.split(' ')),
        )
    };
    std::fs::write(&file, "run_dir = 'run'\n[[interface]]\nname = 'eth0'\n")?;
    for (arguments, code) in [
        ("check", 0),
        ("shw", 2),
        ("route get nowhere", 2),
        ("show status", 4),
        ("reload", 4),
        ("trace", 4),
        ("trace rip", 4),
        ("trace --json rip", 4),
        ("trace -i eth0 rip", 2),
        ("trace --port 520 rip", 2),
        ("trace --protocol http", 2),
        ("trace -s 64", 2),
        ("trace -w a --pcapng b", 2),
        ("status", 4),
        ("show route 10.0.0.0/8", 4),
        ("sh nei", 4),
        ("sh int", 4),
        ("sh run", 4),
        ("rel --dry", 4),
        ("che", 0),
        ("reload --dry-run --confirm-within 1s", 2),
        ("clear counters", 4),
        ("log-level", 4),
        ("log-level loud", 2),
    ] {
        assert_eq!(run(arguments)?.0, Some(code), "{arguments}");
    }

    for (arguments, choices) in [
        ("re", "'re' could mean reload or restart"),
        ("sh co", "'co' could mean config or counters"),
        ("sh r", "'r' could mean running-config or routes"),
    ] {
        let (code, message) = run(arguments)?;
        assert!(code == Some(2) && message.contains(choices), "{message}");
    }

    std::fs::write(&file, "[[interface]]\nname = 'eth0'\ncost = 99\n")?;
    for arguments in ["check", "reload", "doctor"] {
        let (code, message) = run(arguments)?;
        assert!(
            code == Some(3) && message.contains("ripwire.toml:3:"),
            "{arguments}: {message}"
        );
    }
    Ok(())
}

#[test]
fn routes_are_filtered_and_show_the_offers_that_lost() -> Result<()> {
    require!("birdc");
    let star = Star::new(2)?;
    let far = V4.network(50);
    // BIRD would prefer the router's offer to its own static route, and withdraw that.
    let keep_back = format!("export.deny = ['{far}']");
    let ripwire = star.start("", &[&keep_back, &format!("cost = 5\n{keep_back}")])?;
    let mut peers = Vec::new();
    for number in [1, 2] {
        star.announce(number, [far])?;
        peers.push(star.peer(Daemon::Bird, number)?);
    }
    star.hub.wait_for_route(stub(V4, 2))?;
    wait_until("both offers are in", || {
        Ok(wait_for_metric(&ripwire, far, 2)?["offers"][1].is_object())
    })?;
    wait_until("the route is installed", || {
        Ok(has_row(
            &ripwire.text("route get 10.0.50.1")?,
            "next hop via 10.0.1.2 on p1",
        ))
    })?;

    let routes = ripwire.text("show routes 10.0.48.0/20")?;
    assert_eq!(routes.lines().count(), 3, "{routes}");
    assert!(
        has_row(&routes, "10.0.50.0/24 rip 2 0 10.0.1.2 p1"),
        "{routes}"
    );
    assert!(
        has_row(
            &routes,
            "10.0.50.0/24 rip 6 0 10.0.2.2 p2 offer, not chosen"
        ),
        "{routes}"
    );
    let columns: Vec<_> = routes
        .lines()
        .map(|line| line.find("NEXT HOP").or(line.rfind("10.0.")))
        .collect();
    assert_eq!(columns, [columns[0]; 3]);

    let routes = ripwire.text("show routes 0.0.0.0/0 --source connected --interface p2")?;
    assert!(
        routes.matches("connected").count() == 1 && has_row(&routes, "10.0.2.0/24 connected"),
        "{routes}"
    );
    let (code, message) = outcome(&mut ripwire.command("show routes --source conected"))?;
    assert!(code == Some(2) && message.contains(r#"did you mean "connected""#));
    assert!(has_row(&ripwire.text("show neighbors")?, "10.0.2.2 p2 v2"));
    Ok(())
}

#[test]
fn an_address_shows_its_longest_match_and_an_unknown_interface_is_refused() -> Result<()> {
    require!();
    let net = Line::new()?;
    for prefix in ["0.0.0.0/0", "10.9.0.0/16", "10.9.0.0/24", "10.9.0.0/32"] {
        net.router.add_route(prefix, Line::bob(V4))?;
    }
    net.router.add_route("10.9.0.0/20", Line::alice(V4))?;
    net.router.add_route("::/0", Line::bob(V6))?;
    let text = config("xdp", &["west", "east"]).replace("[rip]", "[rip]\nroutes = ['10.7.0.0/16']");
    let ripwire = start(&net.router, &text)?;
    for (arguments, prefixes) in [
        ("10.9.0.1", &["10.9.0.0/24"][..]),
        ("10.9.0.0", &["10.9.0.0/32"]),
        ("10.9.99.1", &["10.9.0.0/16"]),
        ("10.9.0.1 -i west", &["10.9.0.0/20"]),
        ("10.7.0.1", &["0.0.0.0/0", "10.7.0.0/16"]),
        ("10.0.2.7 --source 2", &["10.0.2.0/24"]),
        ("fd00:2::7", &["fd00:2::/64"]),
        ("fd00:9::1", &["::/0"]),
        ("10.9.0.1/32", &[]),
        ("10.9.0.1 -i lo", &[]),
    ] {
        let routes = ripwire.json(&format!("show routes {arguments}"))?;
        let routes = routes.as_array().into_iter().flatten();
        assert_eq!(
            Vec::from_iter(routes.map(|it| it["prefix"].clone())),
            prefixes,
            "{arguments}"
        );
    }
    let (code, message) = outcome(&mut ripwire.command("show routes -i nope"))?;
    assert!(
        code == Some(2) && message.contains(r#"no interface "nope""#),
        "{message}"
    );
    Ok(())
}

#[test]
fn piped_output_has_no_colour_and_ends_quietly_when_the_pipe_closes() -> Result<()> {
    require!();
    let net = Line::new()?;
    net.router.add_routes(
        V4.many_prefixes(5000)
            .into_iter()
            .map(|prefix| (prefix, Line::bob(V4))),
    )?;
    let ripwire = net.start("xdp")?;
    for command in [
        "show status",
        "show interfaces",
        "show counters",
        "route get 10.9.9.9",
        "top -n 1 --interval 1ms",
    ] {
        assert!(!ripwire.text(command)?.contains('\x1b'), "{command}");
    }
    for command in ["show routes", "show routes --json", "top --interval 1ms"] {
        let mut child = ripwire
            .command(command)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        BufReader::new(child.stdout.take().expect("a pipe")).read_line(&mut String::new())?;
        let output = child.wait_with_output()?;
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{command}: {output:?}"
        );
    }
    Ok(())
}

#[test]
fn top_and_the_counters_follow_the_traffic_and_fastpath_off_hands_it_to_linux() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(V4))?;
    wait_until("top shows a rate", || {
        let reading = ripwire.json("top -n 1 --interval 100ms")?;
        let (west, east) = (
            row(&reading["ports"], "name", "west")?,
            row(&reading["ports"], "name", "east")?,
        );
        Ok(west["forwarded"].as_f64() > Some(0.0) && east["forwarded"] == 0.0)
    })?;
    assert!(has_row(&ripwire.text("show counters")?, "west forwarded"));

    let by_linux = net.router.forwarded_by_linux()?;
    ripwire.text("fastpath off west")?;
    assert_eq!(net.west.state()?.xdp_program, None);
    stream.wait_for(50)?;
    assert!(net.router.forwarded_by_linux()? > by_linux + 40);
    drop(stream);

    assert_eq!(
        outcome(&mut ripwire.command("fastpath on north"))?.0,
        Some(1)
    );
    ripwire.text("fastpath on west")?;
    net.wait_for_fast_path()
}

#[test]
fn the_log_can_be_json() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("xdp", &["west", "east"]))?;
    let mut run = ripwire.spawn("run --log-format json")?;
    run.wait_for_log("ready")?;
    run.stop()?;

    let lines = run
        .log()
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<serde_json::Value>, _>>()?;
    assert!(
        lines
            .iter()
            .any(|line| line["process"] == "dataplane" && line["port"] == "west"),
        "{lines:?}"
    );
    assert!(
        lines
            .iter()
            .any(|line| line["process"] == "control" && line["level"] == "info")
    );
    Ok(())
}
