//! Where AF_XDP sockets and their memory wait between two dataplane processes.
//!
//! Binding and closing a zero-copy socket each reset a queue of the card, and on some cards the link. So the sockets
//! are also sent, as messages, to a Unix socket that is connected to itself. They stay open for as long as anybody
//! holds that one. The supervisor does, and gives it to each dataplane process and to its own successor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Stdio;

use rustix::cmsg_space;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags,
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
    bind, connect, getpeername, getsockname, recv, recvmsg, sendmsg, socket_with, sockopt,
};

/// The kernel's `SCM_MAX_FD`.
const MAX_DESCRIPTORS: usize = 253;
const LONGEST_DESCRIPTION: usize = 16 << 10;
const BUFFER: usize = 4 << 20;

#[derive(Debug)]
pub struct SocketStore(OwnedFd);

impl SocketStore {
    pub fn new() -> io::Result<Self> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::DGRAM);
        let socket = socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
        bind(&socket, &SocketAddrUnix::new_unnamed())?;
        connect(&socket, &getsockname(&socket)?)?;
        let _the_default_holds_many = sockopt::set_socket_send_buffer_size_force(&socket, BUFFER);
        // Nobody else can send to a connected socket, but somebody could until now.
        let store = Self(socket);
        store.clear();
        Ok(store)
    }

    /// The store that is this process's standard input, if that is one.
    pub fn inherited() -> Option<Self> {
        let input = io::stdin();
        let own = getsockname(&input).ok()?;
        let is_store =
            own.address_family() == AddressFamily::UNIX && getpeername(&input).ok()?? == own;
        let copy = is_store.then(|| input.as_fd().try_clone_to_owned())?;
        copy.ok().map(Self)
    }

    /// To be another process's standard input.
    pub fn share(&self) -> io::Result<Stdio> {
        self.0.try_clone().map(Stdio::from)
    }

    /// Closes all that is stored and that nobody else has open.
    pub fn clear(&self) {
        while recv(&self.0, &mut [0u8; 0], RecvFlags::DONTWAIT).is_ok() {}
    }

    pub(crate) fn put(&self, description: &[u8], files: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !control.push(SendAncillaryMessage::ScmRights(files)) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let description = [IoSlice::new(description)];
        sendmsg(&self.0, &description, &mut control, SendFlags::DONTWAIT)?;
        Ok(())
    }

    /// Takes out what was put in first. What does not arrive whole comes without its files.
    pub(crate) fn take(&self) -> Option<(Vec<u8>, Vec<OwnedFd>)> {
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut description = vec![0; LONGEST_DESCRIPTION];
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let parts = &mut [IoSliceMut::new(&mut description)];
        let message = recvmsg(&self.0, parts, &mut control, flags).ok()?;
        description.truncate(message.bytes);

        let mut files = Vec::new();
        for part in control.drain() {
            if let RecvAncillaryMessage::ScmRights(received) = part {
                files.extend(received);
            }
        }
        if (message.flags).intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC) {
            files.clear();
        }
        Some((description, files))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_stays_open_until_the_store_is_cleared() {
        let (store, (reader, mut writer)) = (SocketStore::new().unwrap(), io::pipe().unwrap());
        for number in 0..=127 {
            store.put(&[number], &[reader.as_fd()]).unwrap();
        }
        drop(reader);
        let (description, files) = store.take().unwrap();
        assert_eq!((description, files.len()), (vec![0], 1));
        drop(files);
        writer.write_all(b"heard").unwrap();

        store.clear();
        let refusal = writer.write_all(b"unheard").unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::BrokenPipe);
    }
}
