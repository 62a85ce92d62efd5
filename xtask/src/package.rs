//! The .deb and the tarball, which hold the same static binary.

use std::env::consts::ARCH;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::shell::{cargo, command, read, root, run, target_dir};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DATA: u32 = 0o644;
const PROGRAM: u32 = 0o755;

/// Returns the folder that holds both.
pub fn build() -> Result<PathBuf> {
    let binary = build_static_binary()?;
    let out = target_dir().join("package");
    let _ = fs::remove_dir_all(&out);
    // dpkg-deb refuses directories that others cannot read.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    let stage = out.join("stage");
    let generated = stage.join("generated");
    run(command(&binary).arg("generate").arg(&generated))?;
    run(command("gzip").args(["-9nr"]).arg(generated.join("man")))?;

    let name = format!("ripwire-{VERSION}-{ARCH}-linux");
    lay_out(&stage.join(&name), &binary, &generated)?;
    let tarball = out.join(format!("{name}.tar.gz"));
    let mut tar = command("tar");
    run(tar
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&tarball)
        .arg("-C")
        .arg(&stage)
        .arg(&name))?;

    let deb = build_deb(&stage.join("deb"), &binary, &generated, &out)?;
    fs::remove_dir_all(&stage)?;
    println!("{}\n{}", deb.display(), tarball.display());
    Ok(out)
}

/// Installs the last commit under `git/` and the working tree under `path/` of the folder returned.
pub fn cargo_install() -> Result<PathBuf> {
    let out = target_dir().join("installed");
    let url = format!("file://{}", root().display());
    // In this order, since cargo takes whatever it finds built for fresh when the sources are in its own checkout.
    for (name, source) in [("path", "."), ("git", url.as_str())] {
        // Unoptimised, and beside the tests' build, which has compiled most of it already.
        let mut install = cargo(&format!(
            "install ripwire --debug --locked --force --quiet --{name}"
        ));
        run(install
            .arg(source)
            .arg("--root")
            .arg(out.join(name))
            .arg("--target-dir")
            .arg(target_dir()))?;
    }
    Ok(out)
}

fn build_static_binary() -> Result<PathBuf> {
    // The flags reach only the last crate, so the others are shared with any release build.
    run(cargo("rustc --release --locked --bin ripwire --")
        .args(["-Ctarget-feature=+crt-static", "-Cstrip=symbols"]))?;
    Ok(static_binary())
}

/// Where [`build`] leaves the binary that it has packaged.
pub fn static_binary() -> PathBuf {
    target_dir().join("release/ripwire")
}

/// What goes under `/usr` or `/usr/local`.
fn lay_out(prefix: &Path, binary: &Path, generated: &Path) -> Result<()> {
    install(binary, &prefix.join("bin/ripwire"), PROGRAM)?;
    for (from, to) in [
        (
            "packaging/ripwire.service",
            "lib/systemd/system/ripwire.service",
        ),
        ("packaging/ripwire.sysusers", "lib/sysusers.d/ripwire.conf"),
        ("packaging/ripwire.toml", "share/doc/ripwire/ripwire.toml"),
        ("README.md", "share/doc/ripwire/README.md"),
        ("LICENSE-APACHE", "share/doc/ripwire/LICENSE-APACHE"),
        ("LICENSE-MIT", "share/doc/ripwire/LICENSE-MIT"),
    ] {
        install(&root().join(from), &prefix.join(to), DATA)?;
    }
    for (from, to) in [
        ("ripwire.bash", "share/bash-completion/completions/ripwire"),
        (
            "ripwire.fish",
            "share/fish/vendor_completions.d/ripwire.fish",
        ),
        ("_ripwire", "share/zsh/site-functions/_ripwire"),
    ] {
        install(
            &generated.join("completions").join(from),
            &prefix.join(to),
            DATA,
        )?;
    }
    install_all(&generated.join("man"), &prefix.join("share/man/man1"))?;
    let manual = prefix.join("share/doc/ripwire");
    install_all(&root().join("docs"), &manual.join("docs"))?;
    install_all(
        &root().join("packaging/monitoring"),
        &manual.join("monitoring"),
    )
}

fn build_deb(tree: &Path, binary: &Path, generated: &Path, out: &Path) -> Result<PathBuf> {
    lay_out(&tree.join("usr"), binary, generated)?;
    let zsh = tree.join("usr/share/zsh");
    fs::rename(zsh.join("site-functions"), zsh.join("vendor-completions"))?;
    let source = root().join("packaging");
    install(
        &source.join("ripwire.toml"),
        &tree.join("etc/ripwire/ripwire.toml"),
        DATA,
    )?;
    for (file, mode) in [
        ("conffiles", DATA),
        ("postinst", PROGRAM),
        ("prerm", PROGRAM),
        ("postrm", PROGRAM),
    ] {
        install(
            &source.join("debian").join(file),
            &tree.join("DEBIAN").join(file),
            mode,
        )?;
    }
    let architecture = read(command("dpkg").arg("--print-architecture"))?
        .trim()
        .to_owned();
    let control = fs::read_to_string(source.join("debian/control"))?;
    fs::write(
        tree.join("DEBIAN/control"),
        format!("{control}Version: {VERSION}\nArchitecture: {architecture}\n"),
    )?;

    let deb = out.join(format!("ripwire_{VERSION}_{architecture}.deb"));
    read(
        command("dpkg-deb")
            .args(["--root-owner-group", "--build"])
            .arg(tree)
            .arg(&deb),
    )?;
    Ok(deb)
}

fn install_all(from: &Path, to: &Path) -> Result<()> {
    for entry in fs::read_dir(from).with_context(|| format!("cannot list {}", from.display()))? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            install_all(&from, &to)?;
        } else {
            install(&from, &to, DATA)?;
        }
    }
    Ok(())
}

fn install(from: &Path, to: &Path, mode: u32) -> Result<()> {
    fs::create_dir_all(to.parent().context("a file needs a folder")?)?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(fs::set_permissions(to, fs::Permissions::from_mode(mode))?)
}
