//! Where a capture goes.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

use crate::exit::Failure;

pub fn is_standard_output(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn is_named_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| it.file_type().is_fifo())
}

/// Empties a file, and waits for a named pipe's reader.
pub fn open(path: &Path) -> Result<File> {
    let file = if !is_standard_output(path) {
        // Other people's packets are for the owner's eyes.
        (File::options().write(true).create(true).truncate(true))
            .mode(0o600)
            .open(path)
    } else if io::stdout().is_terminal() {
        let cause = "a capture is not for a terminal; pipe it, as into `tcpdump -r -`";
        return Err(Failure::Usage(cause.into()).into());
    } else {
        io::stdout().as_fd().try_clone_to_owned().map(File::from)
    };
    file.with_context(|| format!("cannot write {}", path.display()))
}
