//! What `cargo metadata` says of the checkout's packages.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Deserialize;

use crate::shell::{cargo, read};

/// The XDP program has a workspace of its own.
const WORKSPACES: [&str; 2] = ["Cargo.toml", "ebpf/Cargo.toml"];

#[derive(Deserialize)]
pub struct Package {
    pub name: String,
    pub version: String,
    pub license: Option<String>,
    pub authors: Vec<String>,
    pub repository: Option<String>,
    pub manifest_path: PathBuf,
    pub targets: Vec<Target>,
    pub dependencies: Vec<Dependency>,
}

#[derive(Deserialize, PartialEq)]
pub struct Target {
    pub name: String,
    pub kind: Vec<String>,
    pub src_path: PathBuf,
    pub test: bool,
}

#[derive(Deserialize)]
pub struct Dependency {
    name: String,
    rename: Option<String>,
    /// `dev`, `build`, or none for a plain one.
    pub kind: Option<String>,
}

impl Dependency {
    /// Its key in the manifest.
    pub fn key(&self) -> &str {
        self.rename.as_ref().unwrap_or(&self.name)
    }
}

pub fn own_packages(checkout: &Path) -> Result<Vec<Package>> {
    packages(checkout, "--no-deps")
}

/// With all that they depend on, for any platform and any feature.
pub fn all_packages(checkout: &Path) -> Result<Vec<Package>> {
    packages(checkout, "--all-features")
}

fn packages(checkout: &Path, flag: &str) -> Result<Vec<Package>> {
    #[derive(Deserialize)]
    struct Metadata {
        packages: Vec<Package>,
    }
    let mut packages = Vec::new();
    for manifest in WORKSPACES {
        let mut metadata = cargo("metadata --format-version 1 --locked --manifest-path");
        let text = read(metadata.arg(checkout.join(manifest)).arg(flag))?;
        packages.extend(serde_json::from_str::<Metadata>(&text)?.packages);
    }
    Ok(packages)
}
