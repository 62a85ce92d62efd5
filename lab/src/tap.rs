//! Raw frames, sent and captured.

use std::io::{ErrorKind, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::Socket;

use crate::{PATIENCE, Port, enlarge_receive_buffer, packet_socket, sys};

/// A packet socket on one port. It captures the frames that arrive, without their VLAN tags.
pub struct Tap(Socket);

impl Tap {
    pub fn open(port: &Port) -> Result<Self> {
        let socket = packet_socket(port)?;
        sys::enable_packet_option(&socket, libc::PACKET_IGNORE_OUTGOING)?;
        enlarge_receive_buffer(&socket)?;
        sys::bind_to_port(&socket, port.index(), libc::ETH_P_ALL as u16)?;
        Ok(Self(socket))
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.0.send(frame)?;
        Ok(())
    }

    /// The next frame, unless none comes in time.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        // A timeout of zero would mean none.
        self.0
            .set_read_timeout(Some(timeout.max(Duration::from_micros(1))))?;
        let mut buffer = [0; 1 << 16];
        loop {
            match (&self.0).read(&mut buffer) {
                Ok(length) => return Ok(Some(buffer[..length].to_vec())),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The next frame, if one is waiting.
    pub fn try_receive(&self) -> std::io::Result<Option<Vec<u8>>> {
        let mut buffer = [0; 1 << 16];
        match rustix::net::recv(&self.0, &mut buffer, rustix::net::RecvFlags::DONTWAIT) {
            Ok((length, _)) => Ok(Some(buffer[..length].to_vec())),
            Err(rustix::io::Errno::AGAIN) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Skips frames until a `wanted` one comes.
    pub fn wait_for(&self, mut wanted: impl FnMut(&[u8]) -> bool) -> Result<Vec<u8>> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let left = deadline.checked_duration_since(Instant::now());
            let frame = left.map(|left| self.receive(left)).transpose()?.flatten();
            let frame = frame.context("gave up waiting for a frame")?;
            if wanted(&frame) {
                return Ok(frame);
            }
        }
    }
}
