//! Hears from the kernel when an interface may have changed.

use linux::netlink::Socket;
use rustix::event::{PollFd, PollFlags, poll};

use super::Prober;
use crate::error::{Doing, Error};

pub struct Changes(Vec<Socket>);

impl Changes {
    pub fn subscribe() -> Result<Self, Error> {
        let links = Socket::route().doing("open netlink")?;
        links
            .subscribe(libc::RTNLGRP_LINK)
            .doing("subscribe to link changes")?;
        let abilities = Prober::open().doing("open netlink")?.into_listener();
        Ok(Self(
            [Some(links), abilities].into_iter().flatten().collect(),
        ))
    }

    /// The messages are not read, so an overflow loses nothing.
    pub fn wait(&mut self) {
        let mut sockets: Vec<_> = self
            .0
            .iter()
            .map(|socket| PollFd::new(socket, PollFlags::IN))
            .collect();
        let _interrupted = poll(&mut sockets, None);
        for socket in &mut self.0 {
            while matches!(socket.receive(|_| ()), Ok(true)) {}
        }
    }
}
