//! The commands about what runs: its log level, its counters and its configuration.

use lab::{Family, Result, Ripwire, Role, Signal, wait_until, wait_until_reaches};
use serde_json::json;

use super::monitoring::scrape;
use super::{has_row, outcome};
use crate::support::{Line, config, require, start};

fn replace(ripwire: &mut Ripwire, role: Role) -> Result<()> {
    let killed = ripwire.signal(role, Signal::KILL)?;
    ripwire.wait_until_replaced(role, killed)
}

#[test]
fn the_log_level_holds_in_every_process_and_its_successors() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = net.start("xdp")?;
    let all = |level| json!({ "supervisor": level, "dataplane": level, "control": level });
    assert!(has_row(&ripwire.text("log-level")?, "dataplane info"));
    assert_eq!(ripwire.json("log-level warn")?, all("warn"));
    assert_eq!(
        ripwire.log().matches("the log level is now warn").count(),
        3
    );

    let quiet_from = ripwire.log().len();
    replace(&mut ripwire, Role::Control)?;
    replace(&mut ripwire, Role::Dataplane)?;
    assert_eq!(ripwire.json("log-level")?, all("warn"));
    ripwire.text("restart")?;
    assert_eq!(ripwire.json("log-level")?, all("warn"));
    ripwire.text("reload")?;
    let log = ripwire.log().split_off(quiet_from);
    assert!(log.contains(" error ") && !log.contains(" info "), "{log}");

    ripwire.text("log-level INFO")?;
    ripwire.text("reload")?;
    assert!(ripwire.log().contains("reloaded: no changes"));
    Ok(())
}

#[test]
fn cleared_counters_start_from_zero_while_the_metrics_count_on() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = net.start("xdp")?;
    let forwarded =
        |ripwire: &Ripwire| Ok::<_, anyhow::Error>(ripwire.counted("forwarded")?.total());
    let traffic = |ripwire: &Ripwire| {
        wait_until("the fast path forwards", || {
            wait_until_reaches(&net.alice, &net.bob, Line::bob(Family::V4))?;
            Ok(forwarded(ripwire)? > 0)
        })
    };
    let in_metrics = || -> Result<u64> {
        let page = scrape(&net.router, "127.0.0.1")?;
        let series = page
            .lines()
            .filter(|it| it.contains(r#"reason="forwarded""#));
        Ok(series
            .filter_map(|it| it.rsplit(' ').next()?.parse::<u64>().ok())
            .sum())
    };
    traffic(&ripwire)?;
    let cleared = ripwire.json("clear counters -i east")?;
    assert_eq!(cleared, json!({ "interfaces": ["east"] }));
    assert!(forwarded(&ripwire)? > 0);

    ripwire.text("clear counters")?;
    let (total, rip) = (in_metrics()?, ripwire.json("show counters")?);
    let totals = ripwire.json("show counters --totals")?;
    assert!(total > 0 && totals["ports"][1]["cleared_ms"].is_null());
    let sent = [&rip, &totals].map(|it| it["rip"][0]["packets_sent"].as_u64());
    assert!(sent[0] < sent[1], "{sent:?}");
    assert_eq!(forwarded(&ripwire)?, 0);

    let saved = std::fs::read_to_string(ripwire.run_dir().join("counters.state"))?;
    assert!(saved.contains("\n{\"V1\":"), "{saved}");
    replace(&mut ripwire, Role::Control)?;
    assert_eq!(forwarded(&ripwire)?, 0);
    assert!(has_row(
        &ripwire.text("show counters")?,
        "cleared ago: east, west"
    ));
    traffic(&ripwire)?;
    assert_eq!(forwarded(&ripwire)? + total, in_metrics()?);
    ripwire.stop()?;
    assert!(!ripwire.run_dir().exists());
    Ok(())
}

#[test]
fn show_config_and_a_dry_run_tell_what_runs_from_what_the_file_says() -> Result<()> {
    require!();
    let net = Line::new()?;
    let file = |cost, secret| {
        let keys = format!("keys = [{{ id = 1, algorithm = 'md5', secret = '{secret}' }}]");
        format!(
            "{}cost = {cost}\n{keys}\n",
            config("xdp", &["west", "east"])
        )
    };
    let ripwire = start(&net.router, &file(2, "hunter1"))?;
    ripwire.configure(&file(3, "hunter2"))?;

    let rehearsed = ripwire.text("reload --dry-run")?;
    let changes = "~ interface[east].cost = 3 (was 2)\n\
                   ~ interface[east].keys[1].secret = (hidden) (was (hidden))\n";
    assert_eq!(
        rehearsed,
        format!("{changes}not reloaded: the file has 2 changes\n")
    );
    let running = ripwire.text("show config")?;
    assert!(
        running.contains("cost = 2\n") && !running.contains("hunter"),
        "{running}"
    );
    assert_eq!(ripwire.json("show interfaces")?[1]["cost"], 2);

    assert_eq!(ripwire.json("reload --dry-run")?, ripwire.json("reload")?);
    let east = &ripwire.json("show config")?["interface"][1];
    assert_eq!(
        json!([east["cost"], east["keys"][0]["secret"]]),
        json!([3, "(hidden)"])
    );

    ripwire.configure(&config("xdp", &["west", "east", "north"]))?;
    let (code, message) = outcome(&mut ripwire.command("reload --dry-run"))?;
    assert!(
        code == Some(1) && message.contains("no interface north"),
        "{message}"
    );
    Ok(())
}
