//! The .deb and the tarball, which hold the same static binary.

mod contents;
mod deb;
mod files;
mod notices;

use std::fs;
use std::path::{self, Path, PathBuf};

use anyhow::Result;

use crate::shell::{cargo, command, root, run, target_dir};
use crate::target::Target;
use contents::Contents;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args, Default)]
pub struct Options {
    /// Package for this target, such as aarch64-unknown-linux-gnu
    #[arg(long, value_name = "TRIPLE")]
    pub target: Option<String>,
    /// Package this static binary, which was built here from this checkout, and build none
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,
}

impl Options {
    /// Returns the folder that holds both packages.
    pub fn build(&self) -> Result<PathBuf> {
        let target = Target::new(self.target.as_deref())?;
        let notices = notices::collect(&target)?;
        let binary = match &self.binary {
            Some(binary) => path::absolute(binary)?,
            None => build_static_binary(&target)?,
        };
        target.check(&binary)?;
        let out = target.output_dir().join("package");
        let _ = fs::remove_dir_all(&out);
        // dpkg-deb refuses directories that others cannot read.
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        let stage = out.join("stage");
        let generated = stage.join("generated");
        generate(&target, &binary, &generated)?;
        let contents = Contents {
            binary,
            generated,
            notices,
        };
        let tarball = build_tarball(&target, &contents, &stage, &out)?;
        let deb = deb::build(&target, &contents, &stage.join("deb"), &out)?;
        fs::remove_dir_all(&stage)?;
        println!("{}\n{}", deb.display(), tarball.display());
        Ok(out)
    }
}

/// Packages for this machine.
pub fn build() -> Result<PathBuf> {
    Options::default().build()
}

/// Where [`build`] leaves the binary that it has packaged.
pub fn static_binary() -> PathBuf {
    target_dir().join("release/ripwire")
}

/// Installs the last commit under `git/` and the working tree under `path/` of the folder returned.
pub fn cargo_install() -> Result<PathBuf> {
    let out = target_dir().join("installed");
    let url = format!("file://{}", root().display());
    // In this order, since cargo takes whatever it finds built for fresh when the sources are in its own checkout.
    for (name, source) in [("path", "."), ("git", url.as_str())] {
        // No package is named, which works only while ripwire is the one package with a binary.
        // Unoptimised, and beside the tests' build, which has compiled most of it already.
        let mut install = cargo(&format!(
            "install --debug --locked --force --quiet --{name}"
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

pub fn build_static_binary(target: &Target) -> Result<PathBuf> {
    let mut build = cargo("rustc --release --locked --bin ripwire");
    target.select(&mut build)?;
    // The flags reach only the last crate, so the others are shared with any release build.
    run(build.args(["--", "-Ctarget-feature=+crt-static", "-Cstrip=symbols"]))?;
    Ok(target.output_dir().join("release/ripwire"))
}

/// Writes the man pages and the completions, which are the same for every target.
fn generate(target: &Target, binary: &Path, folder: &Path) -> Result<()> {
    let mut ripwire = match target.is_host() {
        true => command(binary),
        false => cargo("run --quiet --locked --bin ripwire --"),
    };
    run(ripwire.arg("generate").arg(folder))?;
    run(command("gzip").arg("-9nr").arg(folder.join("man")))
}

fn build_tarball(
    target: &Target,
    contents: &Contents,
    stage: &Path,
    out: &Path,
) -> Result<PathBuf> {
    let name = format!("ripwire-{VERSION}-{}-linux", target.processor());
    contents.lay_out(&stage.join(&name))?;
    let tarball = out.join(format!("{name}.tar.gz"));
    run(command("tar")
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&tarball)
        .arg("-C")
        .arg(stage)
        .arg(&name))?;
    Ok(tarball)
}
