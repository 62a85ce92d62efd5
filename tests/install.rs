//! Each way to install gives a router that works outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use lab::{Family, Result, Ripwire, stdout_of, transfer};

use crate::support::{Line, config, package, project_file, require, skip};

fn routes_packets(net: &Line, binary: &Path) -> Result<()> {
    let mut ripwire = Ripwire::new(&net.router, binary, &config("auto", &["west", "east"]))?;
    let mut run = net
        .router
        .spawn(ripwire.command("run").current_dir("/").env_clear())?;
    ripwire.wait_until_ready()?;
    net.wait_for_fast_path()?;
    for family in Family::BOTH {
        transfer(&net.alice, &net.bob, Line::bob(family), 100_000)?;
    }
    assert!(run.stop()?.success());
    Ok(())
}

/// The links of the pages in a folder, at any depth, that lead to no file.
fn broken_links(folder: &Path) -> Result<Vec<String>> {
    let mut broken = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            broken.extend(broken_links(&path)?);
        } else if !path.exists() {
            broken.push(path.display().to_string());
        } else if path.extension().is_some_and(|it| it == "md") {
            let page = fs::read_to_string(&path)?;
            let links = (page.split("](").skip(1)).filter_map(|it| it.split([')', '#']).next());
            let lost = links.filter(|it| !it.contains("://") && !folder.join(it).exists());
            broken.extend(lost.map(|it| format!("{}: {it}", path.display())));
        }
    }
    Ok(broken)
}

fn has_everything(prefix: &Path) -> Result<()> {
    for file in [
        "lib/systemd/system/ripwire.service",
        "share/bash-completion/completions/ripwire",
        "share/man/man1/ripwire.1.gz",
    ] {
        assert!(prefix.join(file).is_file(), "{file} is missing");
    }
    let manual = prefix.join("share/doc/ripwire");
    let notices = fs::read_to_string(manual.join("NOTICES.txt"))?;
    for part in [
        "\ntokio 1.",
        "Copyright (c) Tokio Contributors",
        "\naya-ebpf 0.",
        "\nThe Rust standard library\n",
        "\nminiz_oxide 0.",
        "GNU LESSER GENERAL PUBLIC LICENSE",
        "GCC RUNTIME LIBRARY EXCEPTION",
    ] {
        assert!(notices.contains(part), "the notices lack {part:?}");
    }
    assert_eq!(broken_links(&manual)?, [""; 0]);
    // Alone in an empty root, where no library is to be found.
    let example = "/share/doc/ripwire/ripwire.toml";
    stdout_of(
        Command::new("chroot")
            .arg(prefix)
            .args(["/bin/ripwire", "check", "-c", example]),
    )
    .map(drop)
}

/// Unpacks a package by `unpack PACKAGE DIR`, and tries what is then under `prefix`.
fn try_package(ending: &str, unpack: &str, prefix: &str) -> Result<()> {
    let file = match package(ending) {
        Ok(file) => file,
        Err(cause) => return skip(&cause.to_string()),
    };
    let net = Line::new()?;
    let root = net.lab.new_dir("root")?;
    stdout_of(
        Command::new("sh")
            .args(["-c", unpack, "sh"])
            .arg(file)
            .arg(&root),
    )?;
    has_everything(&root.join(prefix))?;
    routes_packets(&net, &root.join(prefix).join("bin/ripwire"))
}

#[test]
fn the_tarball() -> Result<()> {
    require!("tar");
    try_package(
        ".tar.gz",
        r#"tar -xf "$1" -C "$2" --strip-components=1"#,
        "",
    )
}

#[test]
fn the_deb() -> Result<()> {
    require!("dpkg");
    let install = r#"mkdir -p "$2/var/lib/dpkg" && dpkg --root "$2" --log /dev/null --force-script-chrootless --install "$1""#;
    try_package(".deb", install, "usr")
}

#[test]
fn lintian_has_no_error_and_no_warning() -> Result<()> {
    require!("lintian");
    let deb = match package(".deb") {
        Ok(file) => file,
        Err(cause) => return skip(&cause.to_string()),
    };
    let mut lintian = Command::new("lintian");
    let output = (lintian
        .args(["--no-cfg", "--fail-on=error,warning"])
        .arg(deb))
    .output()?;
    let said = [output.stdout, output.stderr].concat();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&said)
    );
    Ok(())
}

#[test]
fn cargo_install_from_git_and_from_a_path() -> Result<()> {
    require!();
    // `cargo xtask test` installs them, so that cargo never runs as root in the user's home.
    let Some(installed) = std::env::var_os("RIPWIRE_INSTALLED").map(PathBuf::from) else {
        return skip("RIPWIRE_INSTALLED is not set; `cargo xtask test` does that");
    };
    for source in ["git", "path"] {
        let net = Line::new()?;
        let binary = net.lab.new_dir("bin")?.join("ripwire");
        stdout_of(
            Command::new("cp")
                .arg(installed.join(source).join("bin/ripwire"))
                .arg(&binary),
        )?;
        routes_packets(&net, &binary)?;
    }
    Ok(())
}

#[test]
fn systemd_rates_the_unit_as_confined() -> Result<()> {
    require!("systemd-analyze");
    // On its scale from 0 to 100, a unit with no confinement scores 96.
    let arguments = ["security", "--offline=true", "--threshold=45"];
    stdout_of(
        Command::new("systemd-analyze")
            .args(arguments)
            .arg(project_file("packaging/ripwire.service")),
    )
    .map(drop)
}
