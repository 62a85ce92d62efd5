//! The guests' kernels.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Machine, arm64};
use crate::apt::{Apt, Archive, once};
use crate::shell::{command, read, run};

/// Debian 13's own kernel, 6.12, gives neither igb nor virtio-net zero-copy.
const CURRENT_SUITE: &str = "trixie-backports";

pub struct Kernel {
    dir: PathBuf,
    release: String,
}

impl Kernel {
    pub fn of(machine: Machine, vm_dir: &Path) -> Result<Self> {
        let (archive, state) = (Archive::of_this_machine, vm_dir.join("apt"));
        match machine {
            Machine::Stable => Self::stable(vm_dir),
            Machine::Current => {
                Self::kept(vm_dir, "amd64", || archive()?.apt(&state, &[CURRENT_SUITE]))
            }
            Machine::Arm64 => Self::kept(vm_dir, "arm64", || {
                archive()?.foreign_apt(&state, arm64::DEBIAN)
            }),
            Machine::Arm64LargePages => Self::kept(vm_dir, "arm64-16k", || {
                archive()?.foreign_apt_of(&state, arm64::DEBIAN, CURRENT_SUITE)
            }),
        }
    }

    /// The one that this machine's apt would install.
    fn stable(vm_dir: &Path) -> Result<Self> {
        let apt = Apt::default();
        let release = newest_release(&apt, "amd64")?;
        let dir = vm_dir.join(&release);
        once(&dir, |dir| unpack(&apt, &release, dir))?;
        Ok(Self { dir, release })
    }

    /// The newest of this flavour at the time of the first call.
    fn kept(vm_dir: &Path, flavour: &str, apt: impl FnOnce() -> Result<Apt>) -> Result<Self> {
        let dir = vm_dir.join("kernel");
        once(&dir, |dir| {
            println!("Fetching linux-image-{flavour}");
            let apt = apt()?;
            unpack(&apt, &newest_release(&apt, flavour)?, dir)
        })?;
        let modules = fs::read_dir(dir.join("lib/modules"))?.next();
        let release = modules.context("the kernel has no modules")??.file_name();
        let release = release.to_string_lossy().into_owned();
        Ok(Self { dir, release })
    }

    pub fn release(&self) -> &str {
        &self.release
    }

    pub fn image(&self) -> Result<PathBuf> {
        let places = [
            self.dir.join(format!("boot/vmlinuz-{}", self.release)),
            self.modules().join("vmlinuz"),
        ];
        let image = places.into_iter().find(|place| place.exists());
        image.with_context(|| format!("there is no kernel in {}", self.dir.display()))
    }

    pub fn modules(&self) -> PathBuf {
        self.dir.join("lib/modules").join(&self.release)
    }

    /// The files of these modules and of those that they need, in the order to load them.
    pub fn module_files(&self, names: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = command("modprobe");
        modprobe
            .arg("-d")
            .arg(&self.dir)
            .args(["-S", &self.release, "--show-depends", "-a"])
            .args(names);
        let mut files = Vec::new();
        for step in read(&mut modprobe)?.lines() {
            let file = step.strip_prefix("insmod ").map(|file| file.trim().into());
            files.extend(file.filter(|file| !files.contains(file)));
        }
        Ok(files)
    }
}

fn newest_release(apt: &Apt, flavour: &str) -> Result<String> {
    let packages = apt.dependencies(&format!("linux-image-{flavour}"))?;
    let release = packages
        .iter()
        .find_map(|package| package.strip_prefix("linux-image-"));
    Ok(release
        .context("apt knows no kernel; run `apt-get update`")?
        .to_owned())
}

fn unpack(apt: &Apt, release: &str, dir: &Path) -> Result<()> {
    // Newer kernels come in several packages, and keep their modules under /usr.
    let image = format!("linux-image-{release}");
    let mut packages = apt.dependencies(&image)?;
    packages.retain(|package| package.ends_with(release));
    packages.push(image);
    apt.unpack(&packages, dir)?;
    if !dir.join("lib").exists() {
        symlink("usr/lib", dir.join("lib"))?;
    }
    run(command("depmod").arg("-b").arg(dir).arg(release))
}
