//! A router in plain memory: three interfaces on two ports, and a few routes of each family.

use std::net::IpAddr;

use bytemuck::{Pod, Zeroable};
use fib::{Compiler, V4, V6};
use ipnet::IpNet;

// The fuzz targets share this file, and know the crate by this name.
use crate::forward::layout::*;
use crate::forward::*;

pub const WEST: InterfaceKey = InterfaceKey {
    port_ifindex: 2,
    vlan: 0,
};
pub const EAST: InterfaceKey = InterfaceKey {
    port_ifindex: 3,
    vlan: 0,
};
pub const EAST_VLAN: InterfaceKey = InterfaceKey {
    port_ifindex: 3,
    vlan: 70,
};
const TRIE_OFFSET: usize = 4096;
const HEADROOM: usize = 8;

pub fn ifindex(key: InterfaceKey) -> u32 {
    key.port_ifindex + key.vlan
}

pub fn own_mac(key: InterfaceKey) -> [u8; 6] {
    [2, 0, 0, 0, 0, ifindex(key) as u8]
}

pub fn neighbor_mac(number: u8) -> [u8; 6] {
    [2, 0, 0, 0, 1, number]
}

pub fn policy(rp_filter: ReversePath) -> Policy {
    Policy::new(1500, rp_filter, true, None, None)
}

fn table<T: Pod>(slots: u32) -> Vec<Shared<T>> {
    (0..slots).map(|_| Shared::new(T::zeroed())).collect()
}

pub struct Router {
    interfaces: Vec<Shared<Interface>>,
    pub next_hops: Vec<Shared<Adjacency>>,
    hosts: Vec<Shared<Adjacency>>,
    header: Header,
    hops: Vec<Hop>,
    tries: (Compiler<V4>, Compiler<V6>),
    snapshots: [Vec<u8>; 2],
    pub offloaded_checksums: bool,
}

impl Router {
    /// 10.1/16 and fd80:1::/32 lie behind neighbour 1 in the west, 10.2/16 and fd80:2::/32 behind neighbour 2 in
    /// the east, and 10.7/16 and fd80:7::/32 behind neighbour 7 on the VLAN.
    pub fn new() -> Self {
        let mut router = Self {
            interfaces: table(INTERFACE_SLOTS),
            next_hops: table(16),
            hosts: table(HOST_SLOTS),
            header: Header::zeroed(),
            hops: vec![Hop::linux(Reason::NoRoute)],
            tries: (Compiler::new(), Compiler::new()),
            snapshots: Default::default(),
            offloaded_checksums: false,
        };
        router.header.trie_offset = TRIE_OFFSET as u32;
        for (key, number) in [(WEST, 1), (EAST, 2), (EAST_VLAN, 7)] {
            router.set_policy(key, policy(ReversePath::Off));
            let hop = router.gateway(key, number);
            router.add(&format!("10.{number}.0.0/16"), hop);
            router.add(&format!("fd80:{number}::/32"), hop);
        }
        for own in ["10.1.0.254", "fd80:1::254"] {
            router
                .header
                .add_own_address(own.parse::<IpAddr>().unwrap().into());
            router.add(
                &IpNet::from(own.parse::<IpAddr>().unwrap()).to_string(),
                Hop::linux(Reason::Local),
            );
        }
        router
    }

    pub fn slot(&self, key: InterfaceKey) -> u16 {
        let fits = |&slot: &u32| {
            [key, InterfaceKey::zeroed()]
                .contains(&self.interfaces[slot as usize].get(Interface::KEY))
        };
        key.slots().find(fits).unwrap() as u16
    }

    pub fn set_policy(&self, key: InterfaceKey, policy: Policy) {
        self.interfaces[usize::from(self.slot(key))].store(Interface::new(
            "",
            ifindex(key),
            key,
            own_mac(key),
            policy,
            policy,
        ));
    }

    /// The neighbour takes the slot of its number.
    pub fn gateway(&self, key: InterfaceKey, number: u8) -> Hop {
        let owner = Owner {
            ifindex: ifindex(key),
            address: IpAddr::from([10, 0, 0, number]).into(),
        };
        let tenancy = self.next_hops[usize::from(number)].let_to(owner, Some(neighbor_mac(number)));
        Hop::gateway(
            self.slot(key),
            ifindex(key),
            None,
            AdjacencyId {
                slot: number.into(),
                tenancy,
            },
        )
    }

    pub fn resolve_host(&self, key: InterfaceKey, address: &str, number: u8) {
        let owner = Owner {
            ifindex: ifindex(key),
            address: address.parse::<IpAddr>().unwrap().into(),
        };
        // The last of its places, so that the look-up has to probe.
        self.hosts[host_slots(owner).last().unwrap() as usize]
            .let_to(owner, Some(neighbor_mac(number)));
    }

    pub fn multipath(&mut self, members: &[Hop]) -> Hop {
        let first = self.hops.len() as u32;
        self.hops.extend(Hop::members(members));
        Hop::multipath(first, members.len() as u8)
    }

    pub fn add(&mut self, prefix: &str, hop: Hop) {
        let leaf = self.hops.len() as u16;
        self.hops.push(hop);
        match prefix.parse().unwrap() {
            IpNet::V4(prefix) => self.tries.0.insert(prefix, leaf),
            IpNet::V6(prefix) => self.tries.1.insert(prefix, leaf),
        };
        let mut front = vec![0; Hop::TABLE_OFFSET];
        front.extend(bytemuck::cast_slice::<_, u8>(&self.hops));
        front.resize(TRIE_OFFSET, 0);
        self.snapshots = [self.tries.0.compile(), self.tries.1.compile()]
            .map(|trie| [&front, trie.unwrap()].concat());
    }

    /// The interface that the frame leaves by and its bytes. A frame for Linux must be untouched.
    pub fn send(
        &self,
        port: InterfaceKey,
        bytes: &[u8],
    ) -> Result<(InterfaceKey, Vec<u8>), Reason> {
        let mut buffer = [&[0; HEADROOM], bytes].concat();
        let mut frame = Buffer::new(&mut buffer, HEADROOM);
        let offloaded_checksums = self.offloaded_checksums.into();
        let port = PortSettings {
            ifindex: port.port_ifindex,
            offloaded_checksums,
            ..PortSettings::default()
        };
        let egress = admit(&frame, port, self).and_then(|arrival| match arrival.network {
            Network::Ipv4 => self.forward::<Ipv4>(&mut frame, arrival),
            Network::Ipv6 => self.forward::<Ipv6>(&mut frame, arrival),
        });
        assert!(
            egress.is_ok() || frame.bytes() == bytes,
            "{egress:?} changed the frame"
        );
        Ok((egress?, frame.bytes().to_vec()))
    }

    fn forward<V: Ip>(
        &self,
        frame: &mut Buffer<'_>,
        arrival: Arrival,
    ) -> Result<InterfaceKey, Reason> {
        let snapshot = Snapshot {
            header: &self.header,
            memory: &self.snapshots[V::SNAPSHOT_SLOT as usize][..],
        };
        let transit = inspect::<V>(frame, arrival)?;
        let departure = route(
            frame,
            &transit,
            snapshot.lookup::<V>(transit.fields.destination),
            &snapshot,
            self,
        )?;
        rewrite(frame, &transit, &departure).map(|()| departure.interface)
    }
}

impl Tables for Router {
    fn port(&self, _: u32) -> Option<&Shared<Port>> {
        None
    }

    fn interface(&self, slot: u32) -> Option<&Shared<Interface>> {
        self.interfaces.get(slot as usize)
    }

    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.next_hops.get(slot as usize)
    }

    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.hosts.get(slot as usize)
    }
}
