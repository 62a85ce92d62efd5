//! What both packages put under `/usr` or `/usr/local`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::files::{DATA, PROGRAM, install, install_all};
use super::notices::Notices;
use crate::shell::root;

pub const MANUAL: &str = "share/doc/ripwire";

pub struct Contents {
    pub binary: PathBuf,
    /// What `ripwire generate` wrote.
    pub generated: PathBuf,
    pub notices: Notices,
}

impl Contents {
    pub fn lay_out(&self, prefix: &Path) -> Result<()> {
        install(&self.binary, &prefix.join("bin/ripwire"), PROGRAM)?;
        let (packaging, completions) =
            (root().join("packaging"), self.generated.join("completions"));
        for (folder, from, to) in [
            (
                &packaging,
                "ripwire.service",
                "lib/systemd/system/ripwire.service",
            ),
            (
                &packaging,
                "ripwire.sysusers",
                "lib/sysusers.d/ripwire.conf",
            ),
            (
                &completions,
                "ripwire.bash",
                "share/bash-completion/completions/ripwire",
            ),
            (
                &completions,
                "ripwire.fish",
                "share/fish/vendor_completions.d/ripwire.fish",
            ),
            (
                &completions,
                "_ripwire",
                "share/zsh/site-functions/_ripwire",
            ),
        ] {
            install(&folder.join(from), &prefix.join(to), DATA)?;
        }
        install_all(&self.generated.join("man"), &prefix.join("share/man/man1"))?;
        let manual = prefix.join(MANUAL);
        lay_out_manual(&manual)?;
        Ok(fs::write(manual.join("NOTICES.txt"), &self.notices.text)?)
    }
}

/// Each file has the place that it has in the checkout, so that the links between them hold.
fn lay_out_manual(manual: &Path) -> Result<()> {
    for file in [
        "README.md",
        "LICENSE-APACHE",
        "LICENSE-MIT",
        "packaging/ripwire.toml",
    ] {
        install(&root().join(file), &manual.join(file), DATA)?;
    }
    for folder in ["docs", "packaging/container", "packaging/monitoring"] {
        install_all(&root().join(folder), &manual.join(folder))?;
    }
    // Release 0.1.0 had the monitoring files here, and a Prometheus may name them so. dpkg would not
    // replace their folder by a link.
    fs::create_dir(manual.join("monitoring"))?;
    for file in ["alerts.yml", "dashboard.json"] {
        let file = Path::new("monitoring").join(file);
        symlink(Path::new("../packaging").join(&file), manual.join(file))?;
    }
    Ok(symlink(
        "packaging/ripwire.toml",
        manual.join("ripwire.toml"),
    )?)
}
