//! Links whose far side is this process.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::thread;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};

use crate::{End, tun};

/// Two tun devices, and a thread that carries packets between them until this is dropped.
pub struct Tunnel {
    _lifeline: PipeWriter,
}

impl Tunnel {
    pub fn new(one: End, other: End) -> Result<Self> {
        let devices = [open(one, libc::IFF_TUN)?, open(other, libc::IFF_TUN)?];
        let (watched, _lifeline) = io::pipe()?;
        thread::spawn(move || carry(&devices, &watched));
        Ok(Self { _lifeline })
    }
}

/// An Ethernet port whose transmit ring is emptied only on request.
pub struct BlockedPort(File);

impl BlockedPort {
    pub fn new(end: End) -> Result<Self> {
        let device = open(end, libc::IFF_TAP)?;
        rustix::io::ioctl_fionbio(&device, true)?;
        Ok(Self(device))
    }

    /// Makes a frame arrive on the port.
    pub fn feed(&mut self, frame: &[u8]) -> io::Result<()> {
        self.0.write_all(frame)
    }

    /// Takes the frames that are in the ring.
    pub fn drain(&mut self) -> Vec<Vec<u8>> {
        let mut frame = [0; 1 << 16];
        let next = || {
            self.0
                .read(&mut frame)
                .ok()
                .map(|length| frame[..length].to_vec())
        };
        std::iter::from_fn(next).collect()
    }
}

fn open((node, name): End, kind: libc::c_int) -> Result<File> {
    let device = node.run(|| {
        Ok(File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")?)
    })?;
    tun::attach(&device, name, kind)?;
    node.port(name)?.set_up(true)?;
    Ok(device)
}

fn carry([one, other]: &[File; 2], lifeline: &PipeReader) -> io::Result<()> {
    let mut packet = [0; 1 << 16];
    loop {
        let mut waiting = [
            PollFd::new(one, PollFlags::IN),
            PollFd::new(other, PollFlags::IN),
            PollFd::new(lifeline, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut waiting, None))?;
        let [from_one, from_other, dropped] = waiting.map(|it| !it.revents().is_empty());
        if dropped {
            return Ok(());
        }
        for (ready, mut from, mut to) in [(from_one, one, other), (from_other, other, one)] {
            if ready {
                let length = from.read(&mut packet)?;
                // A device that is down loses the packet.
                let _ = to.write(&packet[..length]);
            }
        }
    }
}
