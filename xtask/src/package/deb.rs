//! The Debian package.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::VERSION;
use super::contents::{Contents, MANUAL};
use super::files::{DATA, PROGRAM, install};
use crate::shell::{command, read, root, run};
use crate::target::Target;

/// Lays the package out in `tree`, and packs it into the folder `out`.
pub fn build(target: &Target, contents: &Contents, tree: &Path, out: &Path) -> Result<PathBuf> {
    contents.lay_out(&tree.join("usr"))?;
    let zsh = tree.join("usr/share/zsh");
    fs::rename(zsh.join("site-functions"), zsh.join("vendor-completions"))?;
    let source = root().join("packaging");
    for (from, to, mode) in [
        ("ripwire.toml", "etc/ripwire/ripwire.toml", DATA),
        ("debian/copyright", "usr/share/doc/ripwire/copyright", DATA),
        (
            "debian/lintian-overrides",
            "usr/share/lintian/overrides/ripwire",
            DATA,
        ),
        ("debian/conffiles", "DEBIAN/conffiles", DATA),
        ("debian/postinst", "DEBIAN/postinst", PROGRAM),
        ("debian/prerm", "DEBIAN/prerm", PROGRAM),
        ("debian/postrm", "DEBIAN/postrm", PROGRAM),
    ] {
        install(&source.join(from), &tree.join(to), mode)?;
    }
    let control = fs::read_to_string(source.join("debian/control"))?;
    write_changelog(&control, &tree.join("usr").join(MANUAL).join("changelog"))?;

    let in_tree = |script| read(command("sh").current_dir(tree).args(["-ec", script]));
    let sums = in_tree("find usr -type f -exec md5sum {} + | LC_ALL=C sort -k 2")?;
    fs::write(tree.join("DEBIAN/md5sums"), sums)?;
    let kibibytes = in_tree("du -sk --apparent-size --exclude=DEBIAN . | cut -f 1")?;
    let architecture = target.debian_architecture();
    fs::write(
        tree.join("DEBIAN/control"),
        format!(
            "{control}Version: {VERSION}\nArchitecture: {architecture}\nInstalled-Size: {}\nBuilt-Using: {}\n",
            kibibytes.trim(),
            contents.notices.debian_sources.join(", ")
        ),
    )?;

    let deb = out.join(format!("ripwire_{VERSION}_{architecture}.deb"));
    let mut pack = command("dpkg-deb");
    read(
        pack.args(["--root-owner-group", "--build"])
            .arg(tree)
            .arg(&deb),
    )?;
    Ok(deb)
}

/// Debian asks for a changelog. The history is in the commits, so this has one entry.
fn write_changelog(control: &str, file: &Path) -> Result<()> {
    let maintainer = (control
        .lines()
        .find_map(|line| line.strip_prefix("Maintainer: ")))
    .context("packaging/debian/control names no maintainer")?;
    let mut date = command("date");
    date.args(["--utc", "--rfc-email"]);
    if let Ok(seconds) = std::env::var("SOURCE_DATE_EPOCH") {
        date.arg(format!("--date=@{seconds}"));
    }
    let entry = format!(
        "ripwire ({VERSION}) unstable; urgency=medium\n\n  \
         * Build of version {VERSION}. Before an upgrade, read docs/installing.md.\n\n \
         -- {maintainer}  {}",
        read(&mut date)?
    );
    fs::write(file, entry)?;
    run(command("gzip").arg("-9n").arg(file))
}
