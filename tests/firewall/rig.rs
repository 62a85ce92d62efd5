//! What the tests of the firewall share.

use anyhow::Context;
use lab::{Result, Ripwire, wait_until};
use serde_json::Value;

use crate::support::config;

pub const ACCELERATE: &str = "accelerate_firewall = true";

/// For the router of a [`Line`](crate::support::Line). `keys` go into `[dataplane]`.
pub fn line_config(engine: &str, keys: &str) -> String {
    with_keys(&config(engine, &["west", "east"]), keys)
}

pub fn accelerating_config(engine: &str, interfaces: &[&str]) -> String {
    with_keys(&config(engine, interfaces), ACCELERATE)
}

fn with_keys(config: &str, keys: &str) -> String {
    config.replace("[dataplane]", &format!("[dataplane]\n{keys}"))
}

/// The firewall's part of the status, once every change so far is in force.
pub fn settled(ripwire: &Ripwire) -> Result<Value> {
    let mut kernel = Value::Null;
    wait_until("ripwire has settled", || {
        kernel = ripwire.json("show status")?["kernel"].take();
        Ok(kernel["settled"] == true)
    })?;
    Ok(kernel["firewall"].take())
}

/// How the status says that a family's traffic between two interfaces is treated.
pub fn treatment(firewall: &Value, family: &str, from: &str, to: &str) -> Result<String> {
    let has =
        |list: &Value, name: &str| list.as_array().is_some_and(|it| it.contains(&name.into()));
    let mut pairs = firewall["pairs"].as_array().into_iter().flatten();
    let pair =
        pairs.find(|it| it["family"] == family && has(&it["from"], from) && has(&it["to"], to));
    let treatment = pair.and_then(|it| it["treatment"].as_str());
    Ok(treatment
        .with_context(|| format!("no such pair in {firewall:#}"))?
        .to_owned())
}
