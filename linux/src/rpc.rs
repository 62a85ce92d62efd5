//! JSON values, one a line, over a Unix socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Mode, OFlags, open};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::held;

const MAX_LINE: u64 = 64 << 20;

/// For connecting by [`held::path_of`]. A link is not followed, and so refuses the connection:
/// whoever may write to the folder must not send root to another program's socket.
pub fn find_socket(path: &Path) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(open(held::reach(path), flags, Mode::empty())?)
}

/// The user and the pid of the process that connected. The pid is 0 if it has none here.
pub fn peer(stream: &UnixStream) -> io::Result<(u32, i32)> {
    let peer = nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?;
    Ok((peer.uid(), peer.pid()))
}

/// A blocking connection.
#[derive(Debug)]
pub struct Connection(BufReader<UnixStream>);

impl Connection {
    pub fn connect(path: &Path, timeout: Duration) -> io::Result<Self> {
        let socket = find_socket(path)?;
        Self::new(UnixStream::connect(held::path_of(&socket))?, timeout)
    }

    /// A read or write that takes longer than `timeout` fails.
    pub fn new(stream: UnixStream, timeout: Duration) -> io::Result<Self> {
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Lets [`Connection::receive`] wait for as long as it takes.
    pub fn wait_without_limit(&self) -> io::Result<()> {
        self.0.get_ref().set_read_timeout(None)
    }

    pub fn send(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.send_with(value, &[])
    }

    /// Sends bytes behind the value, whose number the value must tell.
    pub fn send_with(&mut self, value: &impl Serialize, bytes: &[&[u8]]) -> io::Result<()> {
        let mut line = serde_json::to_vec(value)?;
        line.push(b'\n');
        bytes.iter().for_each(|it| line.extend_from_slice(it));
        self.0.get_mut().write_all(&line)
    }

    pub fn receive_bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Fails with [`io::ErrorKind::UnexpectedEof`] when the other side has closed.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        if (&mut self.0).take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the other side closed the connection",
            ));
        }
        Ok(serde_json::from_slice(&line)?)
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().as_fd()
    }
}
