//! The checks that read the code and run none of it.

mod circles;
mod licences;
mod unused;

use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell::{cargo, root, run};
use crate::{ebpf, metadata};

/// Runs every check, so that one run shows all that is wrong.
pub fn all() -> Result<()> {
    let packages = metadata::own_packages(root())?;
    let outcomes = [
        run(&mut cargo("fmt --all --check")),
        run(&mut cargo("fmt --check --manifest-path ebpf/Cargo.toml")),
        circles::check(root(), &packages),
        metadata::all_packages(root()).and_then(|all| licences::check(&all)),
        clippy().and_then(|unused| unused::check(root(), &packages, &unused)),
    ];
    let errors = outcomes.into_iter().filter_map(Result::err);
    let errors = Vec::from_iter(errors.map(|error| format!("{error:#}")));
    ensure!(errors.is_empty(), "{}", errors.join("\nerror: "));
    Ok(())
}

fn clippy() -> Result<Vec<unused::Unused>> {
    let mut unused = unused::clippy(cargo(
        "clippy --workspace --all-targets --features ripwire-fuzz/libfuzzer-sys --locked",
    ))?;
    unused.extend(unused::clippy(ebpf::clippy()?)?);
    Ok(unused)
}

pub fn circles(checkout: &Path) -> Result<()> {
    let checkout = checkout.canonicalize()?;
    circles::check(&checkout, &metadata::own_packages(&checkout)?)
}
