//! `log-level` and `clear counters`, whose effects must outlast the processes.

use lab::{Family, Result, Ripwire, Role, Signal, wait_until, wait_until_reaches};
use serde_json::json;

use super::has_row;
use super::monitoring::scrape;
use crate::support::{Line, require};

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
