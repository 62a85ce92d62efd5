//! Debian's packages, unpacked but not installed.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{command, read, run};

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// The mirror and the release that this machine's apt takes Debian from.
pub struct Archive {
    mirror: String,
    pub codename: String,
}

impl Archive {
    pub fn of_this_machine() -> Result<Self> {
        let system = fs::read_to_string("/etc/os-release")?;
        let codename = system
            .lines()
            .find_map(|line| line.strip_prefix("VERSION_CODENAME="))
            .context("/etc/os-release names no release")?;
        let mirrors = read(command("apt-get").args([
            "indextargets",
            "--format",
            "$(REPO_URI)",
            "Origin: Debian",
            &format!("Codename: {codename}"),
        ]))?;
        let mirror = mirrors
            .lines()
            .next()
            .context("apt knows no mirror of Debian; run `apt-get update`")?;
        Ok(Self {
            mirror: mirror.to_owned(),
            codename: codename.to_owned(),
        })
    }

    /// An apt that knows only these suites. It keeps its state in `dir`, so it needs no root and
    /// changes nothing about what this machine would install.
    pub fn apt(&self, dir: &Path, suites: &[&str]) -> Result<Apt> {
        let sources = suites.iter().map(|it| format!("{} {it}", self.mirror));
        Apt::private(dir, sources, Vec::new())
    }

    /// The same for a machine of another architecture, on which nothing is installed.
    pub fn foreign_apt_of(&self, dir: &Path, architecture: &str, suite: &str) -> Result<Apt> {
        let source = format!("{} {suite}", self.mirror);
        Apt::private(dir, [source], bare_machine(architecture))
    }

    /// The same with every suite of Debian that this machine has, its security updates included.
    pub fn foreign_apt(&self, dir: &Path, architecture: &str) -> Result<Apt> {
        let sources = read(command("apt-get").args([
            "indextargets",
            "--format",
            "$(REPO_URI) $(RELEASE)",
            "Origin: Debian",
        ]))?;
        let sources = BTreeSet::from_iter(sources.lines().map(String::from));
        Apt::private(dir, sources, bare_machine(architecture))
    }
}

fn bare_machine(architecture: &str) -> Vec<String> {
    vec![
        format!("-oAPT::Architecture={architecture}"),
        format!("-oAPT::Architectures={architecture}"),
        "-oDir::State::Status=/dev/null".into(),
    ]
}

/// The default one is this machine's own.
#[derive(Default)]
pub struct Apt {
    options: Vec<String>,
}

impl Apt {
    /// Each source is a mirror and a suite.
    fn private(
        dir: &Path,
        sources: impl IntoIterator<Item = String>,
        mut options: Vec<String>,
    ) -> Result<Self> {
        for folder in ["lists/partial", "cache/archives/partial", "sources.list.d"] {
            fs::create_dir_all(dir.join(folder))?;
        }
        let sources = (sources.into_iter())
            .map(|source| format!("deb [signed-by={KEYRING} target=Packages] {source} main\n"));
        fs::write(dir.join("sources.list"), String::from_iter(sources))?;
        let places = [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "sources.list.d"),
            ("State::Lists", "lists"),
            ("Cache", "cache"),
        ];
        options
            .extend(places.map(|(key, name)| format!("-oDir::{key}={}", dir.join(name).display())));
        let apt = Self { options };
        run(apt.get().args(["-qq", "--error-on=any", "update"]))?;
        Ok(apt)
    }

    pub fn dependencies(&self, package: &str) -> Result<Vec<String>> {
        let listing = read(self.tool("apt-cache").args(["depends", package]))?;
        let names = listing
            .lines()
            .filter_map(|line| Some(line.split_once("Depends: ")?.1));
        Ok(names.map(String::from).collect())
    }

    /// These packages as `suite` has them, and what they need that this machine lacks, each as `NAME=VERSION`.
    pub fn with_dependencies(&self, packages: &[&str], suite: &str) -> Result<Vec<String>> {
        let mut install = self.get();
        install.args(["--simulate", "--reinstall", "--no-install-recommends"]);
        let steps = read(install.args(["-t", suite, "install"]).args(packages))?;
        // Such as "Inst seabios [1.16.2-1] (1.16.3-2 Debian Backports [all])".
        let versioned = |step: &str| {
            let (name, rest) = step.strip_prefix("Inst ")?.split_once(' ')?;
            let (version, _) = rest.split_once('(')?.1.split_once(' ')?;
            Some(format!("{name}={version}"))
        };
        Ok(steps.lines().filter_map(versioned).collect())
    }

    pub fn unpack(&self, packages: &[String], into: &Path) -> Result<()> {
        let debs = into.join("debs");
        fs::create_dir_all(&debs)?;
        run(self
            .get()
            .args(["-qq", "download"])
            .args(packages)
            .current_dir(&debs))?;
        for deb in fs::read_dir(&debs)? {
            run(command("dpkg").arg("-x").arg(deb?.path()).arg(into))?;
        }
        Ok(fs::remove_dir_all(debs)?)
    }

    fn get(&self) -> Command {
        self.tool("apt-get")
    }

    fn tool(&self, name: &str) -> Command {
        let mut tool = command(name);
        // The output is parsed, and apt's own user may not write to the checkout.
        tool.env("LC_ALL", "C").arg("-oAPT::Sandbox::User=root");
        tool.args(&self.options);
        tool
    }
}

/// Has `fill` make the folder `dir`, unless it is there. A run that is cut short leaves none.
pub fn once(dir: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if dir.exists() {
        return Ok(());
    }
    let partial = dir.with_file_name("partial");
    let _ = fs::remove_dir_all(&partial);
    fs::create_dir_all(&partial)?;
    fill(&partial)?;
    Ok(fs::rename(partial, dir)?)
}
