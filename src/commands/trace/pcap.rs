//! Frames as they arrived, saved in the classic file format of libpcap.

use std::fs::File;
use std::io::{self, Write};
use std::time::UNIX_EPOCH;

use dataplane::Seen;

const MAGIC_FOR_MICROSECONDS: u32 = 0xA1B2_C3D4;
/// Major 2 and minor 4, as two little-endian halves.
const VERSION: u32 = 0x0004_0002;
const LINKTYPE_ETHERNET: u32 = 1;

/// Each frame is one write, so the file is whole however the trace ends.
pub struct Pcap {
    file: File,
    snap_length: usize,
}

impl Pcap {
    pub fn begin(mut file: File, snap_length: usize) -> io::Result<Self> {
        let header = [
            MAGIC_FOR_MICROSECONDS,
            VERSION,
            0,
            0,
            snap_length as u32,
            LINKTYPE_ETHERNET,
        ];
        file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self { file, snap_length })
    }

    pub fn add(&mut self, frame: &Seen) -> io::Result<()> {
        let time = frame.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let kept = frame.bytes.get(..self.snap_length).unwrap_or(&frame.bytes);
        let header = [
            time.as_secs() as u32,
            time.subsec_micros(),
            kept.len() as u32,
            frame.length,
        ];
        (self.file).write_all(&[header.map(u32::to_le_bytes).as_flattened(), kept].concat())
    }
}
