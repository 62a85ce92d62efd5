//! Frames saved in the file format of libpcap.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use dataplane::TraceEvent;
use forward::trace::SNAP_LENGTH;

use crate::exit::Failure;

const MAGIC_FOR_MICROSECONDS: u32 = 0xA1B2_C3D4;
/// Major 2 and minor 4, as two little-endian halves.
const VERSION: u32 = 0x0004_0002;
const LINKTYPE_ETHERNET: u32 = 1;

/// Each frame is one unbuffered write, so the file is whole however the trace ends.
pub struct Capture {
    file: File,
    is_standard_output: bool,
}

impl Capture {
    pub fn create(path: &Path) -> Result<Self> {
        let is_standard_output = path == Path::new("-");
        if is_standard_output && io::stdout().is_terminal() {
            let cause = "a capture is not for a terminal; pipe it, as into `tcpdump -r -`";
            return Err(Failure::Usage(cause.into()).into());
        }
        let open = || {
            let mut file = match is_standard_output {
                true => io::stdout().as_fd().try_clone_to_owned()?.into(),
                // Other people's packets are for the owner's eyes.
                false => (File::options().write(true).create(true).truncate(true))
                    .mode(0o600)
                    .open(path)?,
            };
            let header = [
                MAGIC_FOR_MICROSECONDS,
                VERSION,
                0,
                0,
                SNAP_LENGTH as u32,
                LINKTYPE_ETHERNET,
            ];
            file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
            io::Result::Ok(Self {
                file,
                is_standard_output,
            })
        };
        open().with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn is_standard_output(&self) -> bool {
        self.is_standard_output
    }

    pub fn add(&mut self, event: &TraceEvent) -> io::Result<()> {
        let time = event.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let header = [
            time.as_secs() as u32,
            time.subsec_micros(),
            event.frame.len() as u32,
            event.length,
        ];
        self.file
            .write_all(&[header.map(u32::to_le_bytes).as_flattened(), &event.frame].concat())
    }
}
