//! The writer's side of the flow table.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytemuck::Zeroable;
use forward::flow::{Tuple, find};
use forward::layout::{
    BUCKET_SLOTS, Block, Bucket, Connection, FlowHeader, FlowTable, Shared, flow_blocks,
};

pub trait Blocks {
    fn blocks(&self) -> &[Shared<Block>];
}

impl Blocks for dataplane::MappedFlows {
    fn blocks(&self) -> &[Shared<Block>] {
        self.blocks()
    }
}

pub struct Table<B> {
    pub memory: B,
    capacity: u32,
    /// The connections from this number on have never been used.
    unused: u32,
    freed: Vec<u32>,
}

/// A full table has four tuples in a bucket on average, and more than 16 in one of a million.
fn buckets(capacity: u32) -> u32 {
    capacity / 2
}

/// The length of a table for so many connections, a power of two.
pub fn blocks_for(capacity: u32) -> u32 {
    flow_blocks(buckets(capacity), capacity)
}

impl<B: Blocks> Table<B> {
    /// `memory` holds [`blocks_for`] the capacity, all zero.
    pub fn new(memory: B, capacity: u32) -> Self {
        let table = Self {
            memory,
            capacity,
            unused: 0,
            freed: Vec::new(),
        };
        let random = RandomState::new();
        table.header().store(FlowHeader {
            bucket_mask: u64::from(buckets(capacity) - 1),
            secret: std::array::from_fn(|word| random.hash_one(word)),
            ..FlowHeader::zeroed()
        });
        table
    }

    /// Takes over a smaller table's connections, under the same numbers.
    pub fn succeed(&mut self, old: &Self) {
        (self.unused, self.freed) = (old.unused, old.freed.clone());
        self.header()
            .set(FlowHeader::DOUBTS, old.header().get(FlowHeader::DOUBTS));
        self.header().set(
            FlowHeader::TRUSTED_UNTIL,
            old.header().get(FlowHeader::TRUSTED_UNTIL),
        );
        for number in 0..old.unused {
            let connection = old.connection(number).load();
            self.connection(number).store(connection);
            if connection.stamp.protocol != 0 {
                // One that finds no slot is not found, and so ends as an idle one.
                self.index(number);
            }
        }
    }

    /// Withdraws the table that this one has succeeded, and takes what the fast path has marked there meanwhile.
    pub fn retire(&self, old: &Self) {
        old.doubt();
        for number in 0..old.unused {
            let (before, now) = (old.connection(number), self.connection(number));
            if before.get(Connection::STAMP).version == now.get(Connection::STAMP).version {
                if before.get(Connection::USED) > now.get(Connection::USED) {
                    now.set(Connection::USED, before.get(Connection::USED));
                }
                if before.get(Connection::CLOSED) != 0 {
                    now.set(Connection::CLOSED, before.get(Connection::CLOSED));
                }
            }
        }
    }

    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    pub fn room(&self) -> u32 {
        self.capacity - self.unused + self.freed.len() as u32
    }

    pub fn header(&self) -> &Shared<FlowHeader> {
        (self.memory.blocks().header()).expect("a table has a header")
    }

    pub fn connection(&self, number: u32) -> &Shared<Connection> {
        (self.memory.blocks().connection(self.header(), number))
            .expect("numbers stay below the capacity")
    }

    pub fn trust_until(&self, deadline: Duration) {
        (self.header()).set(FlowHeader::TRUSTED_UNTIL, deadline.as_nanos() as u64);
    }

    /// Withdraws every connection, until it is permitted again.
    pub fn doubt(&self) {
        (self.header()).set(
            FlowHeader::DOUBTS,
            self.header().get(FlowHeader::DOUBTS) + 1,
        );
    }

    /// What a connection is stamped with under this generation of the rules.
    pub fn generation(&self, of_rules: u64) -> u32 {
        of_rules.wrapping_add(self.header().get(FlowHeader::DOUBTS)) as u32
    }

    /// The number of the connection that has this tuple in either direction.
    pub fn find(&self, tuple: &Tuple) -> Option<u32> {
        find(self.memory.blocks(), self.header(), tuple).map(|entry| entry.number())
    }

    /// Adds a connection that is permitted nothing yet. `None` if there is no room.
    pub fn insert(&mut self, tuples: [Tuple; 2]) -> Option<u32> {
        let number = self.freed.pop().or_else(|| {
            (self.unused < self.capacity).then(|| {
                self.unused += 1;
                self.unused - 1
            })
        })?;
        self.connection(number).assign(tuples);
        let indexed = self.index(number);
        if indexed.is_none() {
            self.remove(number);
        }
        indexed.map(|()| number)
    }

    pub fn remove(&mut self, number: u32) {
        for (hash, bucket, slot) in self.slots(number) {
            if let Some(position) = (0..BUCKET_SLOTS).find(|&it| bucket.slot(it) == slot) {
                bucket.set_slot(position, 0);
                self.memory.blocks().summarize(self.header(), hash);
            }
        }
        self.connection(number).free();
        self.freed.push(number);
    }

    fn index(&self, number: u32) -> Option<()> {
        self.slots(number).try_for_each(|(hash, bucket, slot)| {
            // A reader tries only the first slot that has its tag.
            let has_tag = |position| bucket.slot(position) ^ slot <= Shared::<Bucket>::PLACE;
            let free = (0..BUCKET_SLOTS).find(|&position| bucket.slot(position) == 0)?;
            (!(0..BUCKET_SLOTS).any(has_tag)).then(|| bucket.set_slot(free, slot))?;
            self.memory.blocks().summarize(self.header(), hash)
        })
    }

    /// For each direction, its hash, its bucket and what its slot holds.
    fn slots(&self, number: u32) -> impl Iterator<Item = (u64, &Shared<Bucket>, u64)> {
        (0..)
            .zip(self.connection(number).tuples())
            .filter_map(move |(direction, tuple)| {
                let hash = tuple.hash(self.header());
                let slot = Shared::<Bucket>::tag(hash) | u64::from(number) << 1 | direction;
                Some((
                    hash,
                    self.memory.blocks().bucket(self.header(), hash)?,
                    slot,
                ))
            })
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    impl Blocks for Vec<Shared<Block>> {
        fn blocks(&self) -> &[Shared<Block>] {
            self
        }
    }

    fn table(capacity: u32) -> Table<Vec<Shared<Block>>> {
        let blocks = (0..blocks_for(capacity)).map(|_| Shared::new(Block::zeroed()));
        Table::new(blocks.collect(), capacity)
    }

    fn connection(port: u16) -> [Tuple; 2] {
        let end = |host, port| SocketAddr::from(([10, 0, 0, host], port));
        [
            Tuple::new(17, end(1, port), end(2, 53)),
            Tuple::new(17, end(2, 53), end(3, port)),
        ]
    }

    #[test]
    fn a_full_table_refuses_more_and_keeps_what_it_has() {
        let mut table = table(64);
        for port in 0..64 {
            assert_eq!(table.insert(connection(port)), Some(port.into()));
        }
        assert_eq!(table.insert(connection(64)), None);
        table.remove(7);
        assert_eq!(table.insert(connection(64)), Some(7));
        for port in 0..64 {
            let expected = (port != 7).then_some(u32::from(port));
            assert_eq!(connection(port).map(|it| table.find(&it)), [expected; 2]);
        }
    }

    #[test]
    fn the_summaries_hide_no_connection_and_forget_those_that_are_removed() {
        let mut table = table(4096);
        let flooded = forward::layout::Window {
            first: 0,
            skipped: 1,
        };
        table.header().set(FlowHeader::WINDOW, flooded);
        let numbers = Vec::from_iter((0..4000).map(|port| table.insert(connection(port))));
        let (removed, kept) = numbers.split_at(2000);
        removed.iter().flatten().for_each(|&it| table.remove(it));
        for (port, &number) in (2000..).zip(kept) {
            assert_eq!(connection(port).map(|it| table.find(&it)), [number; 2]);
        }
        assert!(kept.iter().flatten().count() > 1990);
        kept.iter().flatten().for_each(|&it| table.remove(it));
        let summary = |hash| table.memory.summary(table.header(), hash).unwrap().load().0;
        assert!((0..2048).all(|hash| summary(hash) == [0; 16]));
    }

    #[test]
    fn the_largest_table_finds_a_million_connections() {
        let mut table = table(1 << 20);
        let nth = |n: u32| {
            let server = SocketAddr::from(([10, 128, 0, (n >> 16) as u8], 53));
            let end = |host| SocketAddr::from(([10, 0, 0, host], n as u16));
            [
                Tuple::new(17, end(1), server),
                Tuple::new(17, server, end(3)),
            ]
        };
        // A few may meet a full bucket, and stay in Linux.
        let numbers = Vec::from_iter((0..1 << 20).map(|n| table.insert(nth(n))));
        assert!(numbers.iter().flatten().count() > 1_048_000);
        for (n, &number) in (0..).zip(&numbers) {
            assert_eq!(nth(n).map(|it| table.find(&it)), [number; 2]);
        }
    }

    #[test]
    fn a_larger_table_keeps_the_connections_and_their_late_marks() {
        let (mut old, mut new) = (table(64), table(512));
        (0..64).for_each(|port| _ = old.insert(connection(port)));
        new.succeed(&old);
        old.connection(3).set(Connection::CLOSED, 5);
        old.connection(4).set(Connection::CLOSED, 5);
        new.remove(4);
        assert_eq!(new.insert(connection(99)), Some(4));
        new.retire(&old);
        assert_eq!(connection(63).map(|it| new.find(&it)), [Some(63); 2]);
        assert_eq!(
            [3, 4].map(|it| new.connection(it).get(Connection::CLOSED)),
            [5, 0]
        );
        assert_ne!(old.generation(1), new.generation(1));
    }
}
