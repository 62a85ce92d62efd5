//! Finds dependencies that nothing uses, in the course of clippy's run.
//!
//! rustc says which dependencies each target leaves unused. But a package's targets share their
//! dependencies, so one is needless only if all the targets that it is meant for say so.

use std::fs;
use std::io::{BufRead, BufReader, IsTerminal};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::metadata::{Dependency, Package, Target};

const LINT: &str = "unused_crate_dependencies";

/// A target that does not use the crate of this name.
pub struct Unused(Target, String);

/// Runs a `cargo clippy` with warnings denied, and shows all its messages but those returned.
pub fn clippy(mut clippy: Command) -> Result<Vec<Unused>> {
    let format = match std::io::stderr().is_terminal() {
        true => "--message-format=json-diagnostic-rendered-ansi",
        false => "--message-format=json",
    };
    clippy.args([format, "--", "--deny", "warnings", "--force-warn", LINT]);
    let mut child = clippy.stdout(Stdio::piped()).spawn()?;
    let (mut unused, mut shown) = (Vec::new(), Vec::new());
    for line in BufReader::new(child.stdout.take().context("clippy has no output")?).lines() {
        let mut line: Value = serde_json::from_str(&line?)?;
        let (target, message) = (line["target"].take(), &line["message"]);
        if message["code"]["code"] == LINT {
            let text = message["message"].as_str().unwrap_or_default();
            let name = text.split('`').nth(1).context("rustc named no crate")?;
            unused.push(Unused(serde_json::from_value(target)?, name.to_owned()));
        } else if let Some(text) = message["rendered"].as_str()
            // A library is checked twice, the second time with its tests.
            && !shown.iter().any(|earlier| earlier == text)
        {
            eprint!("{text}");
            shown.push(text.to_owned());
        }
    }
    ensure!(child.wait()?.success(), "clippy has failed");
    Ok(unused)
}

pub fn check(checkout: &Path, packages: &[Package], unused: &[Unused]) -> Result<()> {
    let mut needless = Vec::new();
    for package in packages {
        let manifest = package.manifest_path.strip_prefix(checkout)?.display();
        for dependency in &package.dependencies {
            if is_needless(package, dependency, unused) {
                let kind = (dependency.kind.as_ref()).map_or(String::new(), |it| format!("{it}-"));
                let key = dependency.key();
                needless.push(format!("\n  {manifest}: {kind}dependencies.{key}"));
            }
        }
    }
    let manifest: toml::Table = fs::read_to_string(checkout.join("Cargo.toml"))?.parse()?;
    let shared = manifest["workspace"]["dependencies"].as_table();
    for key in shared.into_iter().flat_map(toml::Table::keys) {
        let mut dependencies = packages.iter().flat_map(|package| &package.dependencies);
        if !dependencies.any(|dependency| dependency.key() == key) {
            needless.push(format!("\n  Cargo.toml: workspace.dependencies.{key}"));
        }
    }
    ensure!(
        needless.is_empty(),
        "nothing uses these; remove them, or make them dev-dependencies if only tests do:{}",
        needless.concat()
    );
    Ok(())
}

fn is_needless(package: &Package, dependency: &Dependency, unused: &[Unused]) -> bool {
    let is_meant_for = |target: &&Target| {
        let is = |kinds: &[&str]| target.kind.iter().any(|it| kinds.contains(&it.as_str()));
        match dependency.kind.as_deref() {
            // The programs for development are examples outside `examples/`, and have plain dependencies.
            None => is(&["lib", "bin"]) || is(&["example"]) && !is_in_examples(target),
            Some("dev") => target.test || is(&["example", "bench"]),
            Some(_) => is(&["custom-build"]),
        }
    };
    let name = dependency.key().replace('-', "_");
    (package.targets.iter().filter(is_meant_for))
        .all(|target| unused.iter().any(|it| it.0 == *target && it.1 == name))
}

fn is_in_examples(target: &Target) -> bool {
    (target.src_path.parent()).is_some_and(|folder| folder.ends_with("examples"))
}
