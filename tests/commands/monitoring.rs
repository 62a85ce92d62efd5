//! The metrics, as Prometheus and its tools see them.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use lab::{Node, Result, stdout_of, wait_until};

use super::json::with_everything;
use crate::support::{Chain, project_file, require};

pub fn scrape(node: &Node, address: &str) -> Result<String> {
    let mut stream = node.run(|| Ok(TcpStream::connect((address, 9520))?))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer
        .split_once("\r\n\r\n")
        .unwrap_or_default()
        .1
        .to_owned())
}

/// Provokes the one metric that [`with_everything`] leaves without a series.
pub fn wait_for_every_metric(net: &Chain) -> Result<()> {
    net.peer
        .run(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(b"?", "10.0.2.1:520")?))?;
    wait_until("a packet is ignored", || {
        Ok(scrape(&net.router, "127.0.0.1")?.contains("bad_length"))
    })
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("ripwire_")).collect()
}

#[test]
fn prometheus_scrapes_them_and_takes_the_alerts_and_the_dashboards_queries() -> Result<()> {
    require!("nft", "prometheus", "promtool");
    let net = Chain::new()?;
    let _routers = with_everything(&net)?;
    wait_for_every_metric(&net)?;
    assert!(
        scrape(&net.alice, "10.0.1.1").is_err(),
        "they are for loopback alone"
    );

    let (folder, page) = (
        net.router.lab().new_dir("prometheus")?,
        scrape(&net.router, "127.0.0.1")?,
    );
    fs::write(folder.join("page"), &page)?;
    stdout_of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(folder.join("page"))?),
    )?;
    let read = |path| fs::read_to_string(project_file(path));
    let (alerts, dashboard) = (
        read("packaging/monitoring/alerts.yml")?,
        read("packaging/monitoring/dashboard.json")?,
    );
    assert_eq!(metrics_in(&page), metrics_in(&read("docs/monitoring.md")?));
    assert!(
        metrics_in(&alerts)
            .union(&metrics_in(&dashboard))
            .all(|name| metrics_in(&page).contains(name))
    );

    fs::write(folder.join("alerts.yml"), alerts)?;
    let jobs = "scrape_configs: [{job_name: ripwire, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9520']}]}]";
    fs::write(
        folder.join("prometheus.yml"),
        format!("rule_files: [alerts.yml]\n{jobs}"),
    )?;
    let mut prometheus = net.router.command("prometheus");
    prometheus
        .arg("--config.file")
        .arg(folder.join("prometheus.yml"))
        .arg("--storage.tsdb.path")
        .arg(folder.join("data"));
    let _prometheus = net
        .router
        .spawn(prometheus.arg("--web.listen-address=127.0.0.1:9090"))?;
    let query = |query: &str| {
        stdout_of(net.router.command("promtool").args([
            "query",
            "instant",
            "http://127.0.0.1:9090",
            query,
        ]))
    };
    wait_until("Prometheus has the packets", || {
        Ok(query("sum(ripwire_packets_total{fate='forwarded'}) > 0")?.contains("=>"))
    })?;

    let dashboard: serde_json::Value = serde_json::from_str(&dashboard)?;
    let panels = dashboard["panels"].as_array().into_iter().flatten();
    let queries: Vec<_> = panels
        .filter_map(|it| it["targets"].as_array())
        .flatten()
        .filter_map(|it| it["expr"].as_str())
        .collect();
    assert!(queries.len() > 10);
    for expression in queries {
        query(
            &expression
                .replace("$__rate_interval", "1m")
                .replace("$instance", ".*"),
        )?;
    }
    Ok(())
}
