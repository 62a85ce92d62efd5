//! Captures of `ripwire trace`, as tcpdump and tshark read them.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use lab::{Process, Result, Ripwire, Signal, stdout_of, wait_until};

/// A running `ripwire trace --pcapng`.
pub struct Capture {
    pub process: Process,
    pub file: PathBuf,
}

impl Capture {
    /// Returns once it captures.
    pub fn start(ripwire: &Ripwire, filter: &str) -> Result<Self> {
        let folder = ripwire.node().lab().new_dir("capture")?;
        let file = folder.join("packets.pcapng");
        let process = ripwire.spawn(&format!("trace {filter} --pcapng {}", file.display()))?;
        wait_until("the capture has begun", || {
            Ok(file.metadata().is_ok_and(|it| it.len() > 0))
        })
        .with_context(|| process.log())?;
        Ok(Self { process, file })
    }

    /// Presses Ctrl-C, and returns the frames in the file.
    pub fn interrupt(&mut self) -> Result<Vec<Vec<u8>>> {
        self.process.signal(Signal::INT)?;
        let status = self.process.wait()?;
        let log = self.process.log();
        ensure!(status.signal() == Some(libc::SIGINT), "{status}: {log}");
        frames_in(&self.file)
    }

    /// tshark's values of these fields of `frame`, for each frame.
    pub fn fields<const N: usize>(&self, names: [&str; N]) -> Result<Vec<[String; N]>> {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-r", "-", "-T", "fields"]);
        tshark.args(names.map(|name| format!("-eframe.{name}")));
        let text = stdout_of(tshark.stdin(File::open(&self.file)?))?;
        let row = |line: &str| {
            let mut values = line.split('\t');
            names.map(|_| values.next().unwrap_or_default().to_owned())
        };
        Ok(text.lines().map(row).collect())
    }
}

/// As tcpdump reads them.
pub fn frames_in(file: &Path) -> Result<Vec<Vec<u8>>> {
    let mut tcpdump = Command::new("tcpdump");
    let text = stdout_of((tcpdump.args(["-nqxx", "-r", "-"])).stdin(File::open(file)?))?;
    let mut frames = Vec::<Vec<u8>>::new();
    for line in text.lines().filter_map(|line| line.strip_prefix("\t0x")) {
        let (offset, digits) = line.split_once(':').context("no offset")?;
        frames.extend((offset == "0000").then(Vec::new));
        let frame = frames.last_mut().context("no frame has begun")?;
        for group in digits.split_whitespace() {
            let word = u16::from_str_radix(group, 16)?.to_be_bytes();
            frame.extend(&word[2 - group.len() / 2..]);
        }
    }
    Ok(frames)
}

/// The frame with an 802.1Q tag, unless `vlan` is 0.
pub fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    let tag: &[u8] = if vlan == 0 { &[] } else { &[0x81, 0, 0, vlan] };
    [&frame[..12], tag, &frame[12..]].concat()
}
