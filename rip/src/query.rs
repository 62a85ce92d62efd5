//! Asking another router for its routes (RFC 2080 section 2.4.1).

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::family::Family;
use crate::wire::{Body, Command, Format, Packet, Signer};
use crate::{Entry, Key, Now, Reason};

/// Every IPv6 path carries this much.
const MINIMUM_MTU: u32 = 1280;

/// The requests of one query, and a reader for its answers.
#[derive(Clone, Debug)]
pub struct Query {
    target: IpAddr,
    prefixes: Vec<IpNet>,
    keys: Vec<Key>,
    unix_time: u64,
    pub(crate) sequence: u32,
    pub(crate) port: u16,
    /// The network shared with the target, from which missing masks are inferred.
    pub(crate) link: Option<IpNet>,
}

impl Query {
    /// Asks about those of `prefixes` in the target's family, or with none for the whole table.
    pub fn new(now: Now, target: IpAddr, prefixes: &[IpNet], keys: Vec<Key>) -> Self {
        Self {
            target,
            prefixes: prefixes.iter().map(IpNet::trunc).collect(),
            keys,
            unix_time: now.unix_time,
            sequence: now.unix_time as u32,
            port: Family::of(target).port(),
            link: None,
        }
    }

    pub fn destination(&self) -> SocketAddr {
        SocketAddr::new(self.target, self.port)
    }

    /// The packets to send. None when there are keys but none may send now.
    pub fn requests(&self) -> Vec<Vec<u8>> {
        let family = Family::of(self.target);
        let mtu = match family {
            Family::V4 => crate::DEFAULT_RIP_MTU.into(),
            Family::V6 => MINIMUM_MTU,
        };
        let empty = Body::new(Format::newest(family), mtu, false, &self.keys);
        let mut bodies = Vec::new();
        if self.prefixes.is_empty() {
            bodies.push(empty.clone().whole_table());
        }
        let mut entries = (self.prefixes.iter())
            .filter(|prefix| Family::of(prefix.addr()) == family)
            // With a metric of 16, a question about ::/0 would ask for the whole table.
            .map(|&prefix| Entry {
                metric: crate::Metric::ONE,
                ..Entry::unreachable(prefix)
            })
            .peekable();
        while entries.peek().is_some() {
            let mut body = empty.clone();
            while entries.next_if(|&entry| body.push(entry)).is_some() {}
            bodies.push(body);
        }
        let signer = Signer {
            keys: &self.keys,
            unix_time: self.unix_time,
            sequence: self.sequence,
        };
        let encode = |body: &Body| body.encode(Command::Request, signer);
        bodies.iter().filter_map(encode).collect()
    }

    /// The valid entries of one answer.
    pub fn read(&self, payload: &[u8]) -> Result<Vec<Entry>, Reason> {
        let packet = Packet::parse(Family::of(self.target), payload, &self.keys, self.unix_time)?;
        if packet.format == Format::V1 && !self.keys.is_empty() {
            return Err(Reason::Unauthenticated);
        }
        match packet.command {
            Command::Response => Ok(packet.entries(self.link).flatten().collect()),
            _ => Err(Reason::BadCommand),
        }
    }
}
