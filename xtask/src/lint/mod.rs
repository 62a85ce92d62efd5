//! The checks that read the code and run none of it.

mod circles;
mod licences;
mod metadata;
mod unused;

use std::path::Path;

use anyhow::Result;

use crate::ebpf;
use crate::shell::{cargo, root, run};

/// The quick ones come first.
pub fn all() -> Result<()> {
    run(&mut cargo("fmt --all --check"))?;
    run(&mut cargo("fmt --check --manifest-path ebpf/Cargo.toml"))?;
    let packages = metadata::own_packages(root())?;
    circles::check(root(), &packages)?;
    licences::check(&metadata::all_packages(root())?)?;
    let mut unused = unused::clippy(cargo(
        "clippy --workspace --all-targets --features ripwire-fuzz/libfuzzer-sys --locked",
    ))?;
    unused.extend(unused::clippy(ebpf::clippy()?)?);
    unused::check(root(), &packages, &unused)
}

pub fn circles(checkout: &Path) -> Result<()> {
    let checkout = checkout.canonicalize()?;
    circles::check(&checkout, &metadata::own_packages(&checkout)?)
}
