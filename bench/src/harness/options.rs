//! The flags that every suite takes.

use std::ffi::OsString;
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// Fewer cases and rounds. With any flag the results go to target/bench, and not to the docs
    #[arg(long)]
    pub quick: bool,
    /// Only the cases whose names hold all these words, such as "IPv6 200,000"
    #[arg(long, value_name = "WORDS")]
    pub only: Option<String>,
    /// Another ripwire binary, as one more contender of the whole path
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,
    /// Contenders to leave out of the whole path
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = ["afxdp", "linux", "fib-lookup", "ceiling"])]
    pub without: Vec<String>,
}

impl Options {
    /// Whether the run differs from the one that the docs describe.
    pub fn is_partial(&self) -> bool {
        !self.words().is_empty()
    }

    /// The command line that gives these options.
    pub fn words(&self) -> Vec<OsString> {
        let only = self.only.iter().map(|words| ("--only", words.into()));
        let baseline = self.baseline.iter().map(|file| ("--baseline", file.into()));
        let without = self.without.iter().map(|name| ("--without", name.into()));
        let pairs = only.chain(baseline).chain(without);
        (pairs.flat_map(|(flag, value)| [flag.into(), value]))
            .chain(self.quick.then(|| "--quick".into()))
            .collect()
    }
}
