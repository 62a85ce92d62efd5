//! The sockets to conntrack.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};

use forward::flow::Tuple;
use linux::conntrack::{self, Change, Entry};
use linux::netlink::packet::NLM_F_ECHO;
use linux::netlink::{Error, NETFILTER, Socket};

/// About 25,000 events. Conntrack's garbage collector deletes in bursts.
const EVENT_BUFFER: usize = 16 << 20;
const REPLY_BUFFER: usize = 1 << 20;

pub struct Conntrack {
    requests: Socket,
    events: Socket,
}

/// What came of a [`Change`].
pub enum Outcome {
    Refused,
    /// The connection began while nobody listened to conntrack, and will not tell of its deletion.
    Silent,
    /// The connection just after the change.
    Echoed(Entry),
}

/// The original and the reply, as the flow table holds them.
pub fn tuples(entry: &Entry) -> [Tuple; 2] {
    (entry.tuples).map(|it| Tuple::new(it.protocol, it.ends[0], it.ends[1]))
}

fn on_the_wire(tuple: &Tuple) -> conntrack::Tuple {
    conntrack::Tuple {
        protocol: tuple.protocol,
        ends: tuple.ends(),
    }
}

/// The first refusal that does not just mean "no such connection". A kernel without ctnetlink refuses every request,
/// and looks for the module each time.
fn failure(results: Vec<Result<(), Error>>) -> Option<Error> {
    let mut errors = results.into_iter().filter_map(Result::err);
    errors.find(|error| error.errno().kind() != ErrorKind::NotFound)
}

impl Conntrack {
    pub fn open() -> Result<Self, Error> {
        let (requests, events) = (Socket::open(NETFILTER)?, Socket::open(NETFILTER)?);
        requests.set_receive_buffer(REPLY_BUFFER)?;
        events.set_receive_buffer(EVENT_BUFFER)?;
        events.subscribe(conntrack::DELETIONS)?;
        Ok(Self { requests, events })
    }

    /// This costs the kernel several messages for each new connection.
    pub fn hear_updates(&self) -> Result<(), Error> {
        self.events.subscribe(conntrack::UPDATES)
    }

    /// Returns false if no event waited.
    pub fn receive(&mut self, mut each: impl FnMut(Entry)) -> Result<bool, Error> {
        (self.events).receive(|message| Entry::parse(message).into_iter().for_each(&mut each))
    }

    pub fn get<'a>(
        &mut self,
        tuples: impl ExactSizeIterator<Item = &'a Tuple>,
    ) -> Result<Vec<Option<Entry>>, Error> {
        let mut entries = vec![None; tuples.len()];
        let requests = tuples.map(|tuple| (conntrack::get(on_the_wire(tuple)), 0));
        let results = self.requests.batch_with_replies(requests, |place, reply| {
            if let Some(entry) = place.and_then(|place| entries.get_mut(place)) {
                *entry = Entry::parse(reply);
            }
        })?;
        failure(results).map_or(Ok(entries), Err)
    }

    /// Each tuple is a connection's original.
    pub fn change(&mut self, changes: &[(Tuple, Change)]) -> Result<Vec<Outcome>, Error> {
        let requests =
            (changes.iter()).map(|(tuple, change)| (change.of(on_the_wire(tuple)), NLM_F_ECHO));
        let mut echoes = Vec::new();
        let results = (self.requests)
            .batch_with_replies(requests, |_, echo| echoes.extend(Entry::parse(echo)))?;
        // An echo is an event, and has no sequence number. They come in order.
        let mut echoes = echoes.into_iter().peekable();
        let outcome = |((tuple, _), result): (&(Tuple, Change), Result<(), Error>)| match (
            echoes.next_if(|echo| tuples(echo).contains(tuple)),
            result,
        ) {
            (_, Err(_)) => Outcome::Refused,
            (Some(echo), _) => Outcome::Echoed(echo),
            (None, _) => Outcome::Silent,
        };
        Ok(changes.iter().zip(results).map(outcome).collect())
    }
}

/// Readable while an event waits.
impl AsFd for Conntrack {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn only_a_missing_connection_is_no_failure() {
        let refused = |errno| Err(Error::Refused { errno, text: None });
        assert!(failure(vec![Ok(()), refused(Errno::NOENT)]).is_none());
        let found = failure(vec![refused(Errno::NOENT), refused(Errno::INVAL)]);
        assert_eq!(found.map(|it| it.errno()), Some(Errno::INVAL));
    }
}
