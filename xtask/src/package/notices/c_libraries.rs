//! The notices of the C libraries that a static link takes in, from their Debian packages.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::Target;
use super::{Part, Text};
use crate::shell::{command, read};

struct Library {
    name: &'static str,
    archive: &'static str,
    /// How the name of its source package begins.
    source: &'static str,
    /// Debian's copyright files refer to these, and do not quote them.
    licences: &'static [&'static str],
    terms: &'static str,
}

const LIBRARIES: [Library; 2] = [
    Library {
        name: "The GNU C Library",
        archive: "libc.a",
        source: "glibc",
        licences: &["LGPL-2.1"],
        // Section 6 of the LGPL asks for this notice, and for the means to link again.
        terms: "\
ripwire is linked statically with this library, unchanged. The library and its use are covered by the
GNU Lesser General Public License, version 2.1 or later. You may change the library and link ripwire
with your version, and may reverse-engineer ripwire to debug such a change. To link it again, install
your library and run `cargo xtask package` in ripwire's source.

Whoever passes this binary on must offer with it the source of ripwire and that of the library.",
    },
    Library {
        name: "GCC's runtime library",
        archive: "libgcc_eh.a",
        source: "gcc-",
        licences: &["GPL-3"],
        terms: "\
This library is under the GNU General Public License, version 3 or later, with the GCC Runtime Library
Exception. The exception lets a program that is linked with it keep its own licence.",
    },
];

/// Also returns their source packages, each as `name (= version)`.
pub fn parts(target: &Target) -> Result<(Vec<Part>, Vec<String>)> {
    LIBRARIES.iter().map(|it| part(it, target)).collect()
}

fn part(library: &Library, target: &Target) -> Result<(Part, String)> {
    let package = package_of(library.archive, target).with_context(|| {
        format!(
            "cannot find the Debian package that {} is from",
            library.archive
        )
    })?;
    // A cross compiler's packages are repackaged, and name the true source in `Built-Using`.
    let format = "--showformat=${Built-Using}, ${source:Package} (= ${source:Version})";
    let sources = read(command("dpkg-query").args(["--show", format, &package]))?;
    let source = (sources
        .split(", ")
        .find(|it| it.starts_with(library.source)))
    .with_context(|| format!("{package} is not built from {}", library.source))?;

    let folder = package.split(':').next().unwrap_or(&package);
    let copyright = Path::new("/usr/share/doc").join(folder).join("copyright");
    let licences =
        (library.licences.iter()).map(|it| Path::new("/usr/share/common-licenses").join(it));
    let files = [copyright].into_iter().chain(licences);
    let part = Part {
        name: library.name.into(),
        remarks: format!(
            "Source: the Debian source package {source}\n\n{}",
            library.terms
        ),
        texts: files.map(|it| Text::read(&it)).collect::<Result<_>>()?,
    };
    Ok((part, source.into()))
}

fn package_of(archive: &str, target: &Target) -> Result<String> {
    let path = read(command(target.linker()).arg(format!("-print-file-name={archive}")))?;
    let owner = read(
        command("dpkg-query")
            .arg("--search")
            .arg(fs::canonicalize(path.trim())?),
    )?;
    Ok(owner
        .split_once(": ")
        .context("dpkg names none")?
        .0
        .to_owned())
}
