//! Reads a dump of one family's routes, prefix by prefix.

use ipnet::IpNet;
use linux::netlink::{Error, Socket, request};

use crate::route::{Entry, Route};
use crate::{TableId, candidates};
use linux::Family;

/// A prefix in a table.
pub type Place = (TableId, IpNet);

pub struct Reader {
    family: Family,
    socket: Socket,
    /// The prefix read last, of which more routes may follow.
    place: Option<Place>,
    routes: Vec<Route>,
}

impl Reader {
    pub fn begin(family: Family) -> Result<Self, Error> {
        let mut socket = Socket::route()?;
        socket.filter_dumps()?;
        // The kernel announces a link's end before it drops the routes. Asking for a link waits
        // for the lock that it holds meanwhile, which a dump of routes does not.
        socket.link("lo")?;
        socket.start_dump(&request::dump_routes(family, |_| ()))?;
        Ok(Self {
            family,
            socket,
            place: None,
            routes: Vec::new(),
        })
    }

    /// Reads one datagram, and hands over the prefixes that it completes. Returns whether more
    /// follow.
    pub fn read(&mut self, mut each: impl FnMut(Place, &[Route])) -> Result<bool, Error> {
        let mut resuming = true;
        let outcome = self.socket.continue_dump(|message| {
            // A kernel without IPv6 answers with every other family.
            let ours = |entry: &Entry| Family::of(entry.prefix.addr()) == self.family;
            let Some(entry) = Entry::parse(message).filter(ours) else {
                return;
            };
            match self.place.replace((entry.table, entry.prefix)) {
                Some(last) if Some(last) != self.place => {
                    each(last, &self.routes);
                    self.routes.clear();
                }
                // After a change, the kernel may begin a datagram with the last prefix anew.
                // Anywhere else, two routes that look alike are two routes.
                _ if resuming && self.routes.contains(&entry.route) => self.routes.clear(),
                _ => {}
            }
            resuming = false;
            candidates::insert(&mut self.routes, entry.route, false);
        });
        let more = match outcome {
            Err(Error::Interrupted) => false,
            other => other?,
        };
        if let Some(last) = self.place.take_if(|_| !more) {
            each(last, &self.routes);
        }
        Ok(more)
    }
}
