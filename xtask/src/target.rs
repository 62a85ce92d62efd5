//! The kind of machine that a build is for.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::debians_rust;
use crate::shell::{command, host_triple, read, target_dir};

struct Architecture {
    processor: &'static str,
    debian: &'static str,
    /// As readelf prints it.
    machine: &'static str,
}

const ARCHITECTURES: [Architecture; 2] = [
    Architecture {
        processor: "x86_64",
        debian: "amd64",
        machine: "X86-64",
    },
    Architecture {
        processor: "aarch64",
        debian: "arm64",
        machine: "AArch64",
    },
];

pub struct Target {
    triple: String,
    architecture: &'static Architecture,
    is_host: bool,
}

impl Target {
    /// This machine, unless a triple is given.
    pub fn new(triple: Option<&str>) -> Result<Self> {
        let host = host_triple()?;
        let triple = triple.unwrap_or(&host).to_owned();
        let known =
            (ARCHITECTURES.iter()).map(|it| (format!("{}-unknown-linux-gnu", it.processor), it));
        let (_, architecture) = known.clone().find(|it| it.0 == triple).with_context(|| {
            let known = Vec::from_iter(known.map(|it| it.0)).join(" and ");
            format!("cannot build for {triple}, only for {known}")
        })?;
        Ok(Self {
            is_host: triple == host,
            triple,
            architecture,
        })
    }

    pub fn triple(&self) -> &str {
        &self.triple
    }

    pub fn is_host(&self) -> bool {
        self.is_host
    }

    pub fn processor(&self) -> &'static str {
        self.architecture.processor
    }

    pub fn debian_architecture(&self) -> &'static str {
        self.architecture.debian
    }

    /// The C compiler that links for it, and so chooses the C library.
    pub fn linker(&self) -> String {
        env::var(self.variable("LINKER")).unwrap_or_else(|_| match self.is_host {
            true => "cc".into(),
            false => format!("{}-linux-gnu-gcc", self.processor()),
        })
    }

    /// Makes cargo build for it. The host is not named, since cargo would then share nothing with other builds.
    pub fn select(&self, cargo: &mut Command) -> Result<()> {
        if self.is_host {
            return Ok(());
        }
        // Else its absence would show only at the end of the build.
        read(command(self.linker()).arg("--version"))?;
        cargo.args(["--target", &self.triple]);
        cargo.env(self.variable("LINKER"), self.linker());
        if let Some(sysroot) = self.debians_sysroot()? {
            let flag = format!("--sysroot={}", sysroot.display());
            cargo.env("RUSTC", debians_rust::RUSTC);
            cargo.env(self.variable("RUSTFLAGS"), flag);
            // Either would take the place of the flag.
            cargo.env_remove("RUSTFLAGS");
            cargo.env_remove("CARGO_ENCODED_RUSTFLAGS");
            // Rustup's proxy put its own compiler's libraries here.
            cargo.env_remove("LD_LIBRARY_PATH");
        }
        Ok(())
    }

    /// `None` if the usual toolchain has a standard library for it.
    pub fn debians_sysroot(&self) -> Result<Option<PathBuf>> {
        let mut rustc = command("rustc");
        let library = read(rustc.args(["--print", "target-libdir", "--target", &self.triple]))?;
        if Path::new(library.trim()).exists() {
            return Ok(None);
        }
        let sysroot = debians_rust::sysroot(self.debian_architecture(), &self.output_dir());
        sysroot.map(Some).with_context(|| {
            format!(
                "no standard library; run `rustup target add {}`",
                self.triple
            )
        })
    }

    /// Where cargo then writes.
    pub fn output_dir(&self) -> PathBuf {
        match self.is_host {
            true => target_dir(),
            false => target_dir().join(&self.triple),
        }
    }

    /// Fails unless the binary would start there with no library, for the packages depend on none.
    pub fn check(&self, binary: &Path) -> Result<()> {
        let mut readelf = command("readelf");
        readelf
            .env("LC_ALL", "C")
            .args(["--file-header", "--segments"]);
        let headers = read(readelf.arg(binary))?;
        let (binary, processor) = (binary.display(), self.processor());
        ensure!(
            headers.contains(self.architecture.machine),
            "{binary} is not built for {processor}"
        );
        ensure!(!headers.contains("INTERP"), "{binary} is not static");
        Ok(())
    }

    /// The variable that holds one of cargo's settings for it.
    fn variable(&self, setting: &str) -> String {
        let triple = self.triple.to_uppercase().replace('-', "_");
        format!("CARGO_TARGET_{triple}_{setting}")
    }
}
