//! Which connections the fast path may take, and why not the others.

use std::fmt;
use std::sync::Arc;

use firewall::{
    Connection, Direction, Interface, Judgement, Known, Obstacle, Place, RuleSet, TCP, TcpFlags,
};
use forward::flow::Tuple;
use forward::layout::Path;
use forward::{Addressing, Ip, Ipv4, Ipv6};
use linux::conntrack::{Entry, Tcp, status};

/// What keeps a flow in Linux.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Untracked,
    NotEstablished,
    /// Something about the connection, as the rest of a sentence that begins with "it".
    Peculiar(&'static str),
    Dropped(Place),
    Obstacle(Obstacle),
    TableFull,
    TooManySilent,
}

impl Cause {
    /// Whether the next packet may well change it.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::NotEstablished | Self::TableFull)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Untracked => f.write_str("conntrack has no entry for it in the default zone"),
            Self::NotEstablished => f.write_str("it is not established, or is closing"),
            Self::Peculiar(what) => write!(f, "it {what}"),
            Self::Dropped(place) => write!(f, "{place} drops it"),
            Self::Obstacle(obstacle) => obstacle.fmt(f),
            Self::TableFull => f.write_str("the flow table is full"),
            Self::TooManySilent => f.write_str("conntrack sends no events for it, and too many such connections are polled already"),
        }
    }
}

/// Whether conntrack does nothing for the connection's packets but translate them and note the time.
pub fn check(entry: &Entry, tuples: &[Tuple; 2]) -> Result<(), Cause> {
    let has = |bits| entry.status & bits != 0;
    let is_special = |tuple: &Tuple| {
        [tuple.source, tuple.destination]
            .into_iter()
            .any(|address| match tuple.is_ipv4 {
                true => Ipv4::is_special(Ipv4::narrow(address)),
                false => Ipv6::is_special(address.0),
            })
    };
    // Linux translates by these bits. An entry that a program has made may lack them.
    let [arriving, leaving] = [tuples[0].ends(), tuples[1].reversed().ends()];
    let lacks_nat = arriving[0] != leaving[0] && !has(status::SOURCE_NAT)
        || arriving[1] != leaving[1] && !has(status::DESTINATION_NAT);
    let peculiarities = [
        (
            entry.has_helper || has(status::HELPER),
            "has a conntrack helper",
        ),
        (
            has(status::SEQUENCE_ADJUSTED),
            "has its sequence numbers adjusted",
        ),
        (has(status::NAT_CLASH), "clashed with another in NAT"),
        (has(status::OFFLOADED), "is in a flowtable"),
        (has(status::FIXED_TIMEOUT), "has a fixed timeout"),
        (entry.has_zone, "is in a conntrack zone"),
        (tuples[0] == tuples[1], "is its own reply"),
        (lacks_nat, "has tuples that differ without NAT"),
        (
            tuples.iter().any(is_special),
            "is translated to a special address",
        ),
    ];
    if let Some((_, what)) = peculiarities.into_iter().find(|&(holds, _)| holds) {
        return Err(Cause::Peculiar(what));
    }
    let is_established = tuples[0].protocol != TCP
        || has(status::ASSURED) && entry.tcp.is_some_and(|tcp| tcp.state == Tcp::ESTABLISHED);
    if is_established && has(status::CONFIRMED) && !has(status::DYING) {
        Ok(())
    } else {
        Err(Cause::NotEstablished)
    }
}

/// The rules that hold for as long as the maps bear this generation.
#[derive(Clone)]
pub struct Rules {
    pub generation: u64,
    pub set: Arc<RuleSet>,
    pub interfaces: Arc<[Interface]>,
}

impl Rules {
    pub fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|it| it.index == index)
    }

    /// What policy rules read of the mark of the packets that arrive there. Zero if that is not certain, and
    /// [`Rules::judge`] then refuses them.
    pub fn routing_mark(
        &self,
        tuples: &[Tuple; 2],
        direction: usize,
        ingress: u32,
        tracked: (u32, u32),
    ) -> u32 {
        let Some(&ingress) = self.interface(ingress) else {
            return 0;
        };
        let known = self.known(tuples, direction, [ingress; 2], tracked);
        if ingress.routing(known.family).marks == 0 {
            return 0;
        }
        self.set.routing_mark(&known).unwrap_or(0)
    }

    /// Whether Linux would forward every packet that an entry with this path lets through.
    pub fn judge(
        &self,
        tuples: &[Tuple; 2],
        direction: usize,
        path: Path,
        tracked @ (status, _): (u32, u32),
    ) -> Result<(), Cause> {
        // Conntrack must see the first reply.
        if direction == 1 && status & status::SEEN_REPLY == 0 {
            return Err(Cause::NotEstablished);
        }
        let served = |index| {
            self.interface(index)
                .copied()
                .ok_or(Cause::Peculiar("uses an interface that is not served"))
        };
        let ends = [served(path.ingress)?, served(path.egress)?];
        match self
            .set
            .judge(&self.known(tuples, direction, ends, tracked))
        {
            Judgement::Accept { .. } => Ok(()),
            Judgement::Drop(place) => Err(Cause::Dropped(place)),
            Judgement::Unknown(obstacle) => Err(Cause::Obstacle(obstacle)),
            Judgement::Depends { place, .. } => Err(Cause::Obstacle(Obstacle {
                place: Some(place),
                cause: firewall::Cause::Reads("more than the connection tells"),
            })),
        }
    }

    fn known(
        &self,
        tuples: &[Tuple; 2],
        direction: usize,
        [ingress, egress]: [Interface; 2],
        (status, mark): (u32, u32),
    ) -> Known {
        let [original, reply] = tuples.map(|tuple| {
            let [source, destination] = tuple.ends();
            firewall::Tuple {
                source,
                destination,
            }
        });
        let connection = Connection {
            protocol: tuples[0].protocol,
            original,
            reply,
            direction: [Direction::Original, Direction::Reply][direction],
            status,
            mark,
        };
        let mut known = Known::flow(connection, ingress, egress);
        known.tcp_flags = TcpFlags::DATA;
        // Each packet is then checked for that.
        known.reverse_path = self.set.reads_reverse_path(known.family).then_some(true);
        known
    }
}
