//! The programs of the arm64 guests, which cannot run this machine's.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::apt::{Archive, once};

pub const TRIPLE: &str = "aarch64-unknown-linux-gnu";
/// Debian's name for the architecture.
pub const DEBIAN: &str = "arm64";

/// What `init.sh` and the forwarding tests run.
const PACKAGES: [&str; 17] = [
    "base-files",
    "base-passwd",
    "bird2",
    "busybox-static",
    "conntrack",
    "coreutils",
    "dash",
    "ethtool",
    "grep",
    "iproute2",
    "iptables",
    "kmod",
    "mount",
    "netbase",
    "nftables",
    "procps",
    "util-linux",
];

/// Unpacks them, and returns the folder that becomes the guest's root.
pub fn user_space(vm_dir: &Path) -> Result<PathBuf> {
    let root = vm_dir.join("root");
    once(&root, |root| {
        println!("Fetching Debian's programs for {DEBIAN}");
        let archive = Archive::of_this_machine()?;
        let apt = archive.foreign_apt(&vm_dir.join("apt"), DEBIAN)?;
        apt.unpack(&apt.with_dependencies(&PACKAGES, &archive.codename)?, root)?;
        // The package's script would do this, but it cannot run here.
        for file in ["passwd", "group"] {
            let master = root.join(format!("usr/share/base-passwd/{file}.master"));
            fs::copy(master, root.join("etc").join(file))?;
        }
        Ok(())
    })?;
    Ok(root)
}
