//! What the firewall's stateless rules do with a packet, by the decision diagram in the snapshot.
//!
//! A packet is first reduced to a [`Key`] of 32-bit words. A [`Link`] names one of those and a table of nodes, of
//! which some of the word's bits choose one. That [`Node`] fills a cache line, and chooses among eight ranges of
//! the word. So most words take one step, however many ranges they have.

use core::ops::Range;

use bytemuck::{Pod, Zeroable};
use fib::Memory;

use crate::discard::DHCP_CLIENT_PORT;
use crate::ethernet::HEADER_LENGTH;
use crate::ip::Fields;
use crate::layout::Snapshot;
use crate::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use crate::{Frame, Ip, Transit, WideAddress};

/// The most nodes that a look-up visits. A packet that needs more is unknown.
pub const MAX_DEPTH: usize = 40;
/// The ranges in a node.
pub const FAN_OUT: usize = 8;

/// What the rules do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Class {
    /// Only Linux can tell.
    Unknown,
    Accept,
    Drop,
}

/// A [`Class`] for regular packets, [`Link::PLAIN`], or the way to the next node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Link(pub u32);

impl Link {
    /// Accepts irregular packets too.
    pub const PLAIN: Self = Self(3);
    /// As many as a link can name.
    pub const NODES: usize = 1 << 20;
    pub const MAX_BITS: u32 = 14;

    /// To the table that begins with node number `first`, which is not 0. An even number of `bits` choose in it,
    /// from bit `shift` of the key's `word` upwards.
    pub fn table(first: usize, word: usize, shift: u32, bits: u32) -> Self {
        Self((first as u32) << 12 | (bits / 2) << 9 | shift << 4 | word as u32)
    }

    /// The number of its table's first node, or 0 if the look-up ends here.
    #[inline(always)]
    pub fn first(self) -> u32 {
        self.0 >> 12
    }

    #[inline(always)]
    fn word(self) -> usize {
        self.0 as usize % Key::WORDS
    }

    #[inline(always)]
    fn node(self, value: u32) -> u32 {
        let (shift, bits) = (self.0 >> 4 & 31, self.0 >> 8 & Self::MAX_BITS);
        self.first() + (value >> shift & !(u32::MAX << bits))
    }
}

impl From<Class> for Link {
    #[inline(always)]
    fn from(class: Class) -> Self {
        Self(class as u32)
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Node {
    /// The last value of each range, ascending. `u32::MAX` in the unused places.
    pub lasts: [u32; FAN_OUT],
    pub links: [Link; FAN_OUT],
}

/// All that the classifier reads of a packet, in the host's byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key(pub [u32; Key::WORDS]);

impl Key {
    const WORDS: usize = 16;
    /// The interfaces' indices. The generation ends before an interface is served that the classifier lacks.
    pub const INGRESS: usize = 0;
    pub const EGRESS: usize = 1;
    /// The transport protocol, or [`Key::IRREGULAR`].
    pub const PROTOCOL: usize = 2;
    /// The transport header's first two pairs of bytes.
    pub const SOURCE_PORT: usize = 3;
    pub const DESTINATION_PORT: usize = 4;
    pub const TCP_FLAGS: usize = 5;
    /// The first of four words each. An IPv4 address takes only the first.
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 12;

    /// Stands for the protocol where Linux may judge by more than the key holds: it reassembles fragments, skips
    /// extension headers, fails a match on a header that is cut short, and relates an ICMP error to the
    /// connection that it quotes.
    pub const IRREGULAR: u32 = 256;

    #[inline(always)]
    pub(crate) fn of<V: Ip>(frame: &impl Frame, transit: &Transit<V>, egress_ifindex: u32) -> Self {
        let mut key = Self::default();
        let path = [transit.arrival.ifindex, egress_ifindex];
        key.fill::<V>(frame, transit.arrival.offset.into(), &transit.fields, path);
        key
    }

    /// Describes a frame that has no tag, in place of whatever it described. `path` is its ingress and its egress.
    #[inline(always)]
    pub fn fill_from_untagged<V: Ip>(&mut self, frame: &impl Frame, path: [u32; 2]) -> Option<()> {
        let fields = V::check(frame, HEADER_LENGTH).ok()?;
        self.fill::<V>(frame, HEADER_LENGTH, &fields, path);
        Some(())
    }

    /// The IP header begins at `offset`. Words that mean nothing in this packet stay as they are.
    #[inline(always)]
    fn fill<V: Ip>(
        &mut self,
        frame: &impl Frame,
        offset: usize,
        fields: &Fields<V::Address>,
        path: [u32; 2],
    ) {
        [self.0[Self::INGRESS], self.0[Self::EGRESS]] = path;
        self.set_address::<V>(Self::SOURCE, fields.source);
        self.set_address::<V>(Self::DESTINATION, fields.destination);
        let payload = offset + V::HEADER_LENGTH..offset + fields.length as usize;
        let protocol = (fields.protocol).and_then(|it| self.read_transport(frame, it, payload));
        self.0[Self::PROTOCOL] = protocol.map_or(Self::IRREGULAR, u32::from);
    }

    #[inline(always)]
    fn set_address<V: Ip>(&mut self, first: usize, address: V::Address) {
        let WideAddress([high, low]) = V::widen(address);
        if is_ipv4::<V>() {
            self.0[first] = low as u32;
        } else {
            self.0[first] = (high >> 32) as u32;
            self.0[first + 1] = high as u32;
            self.0[first + 2] = (low >> 32) as u32;
            self.0[first + 3] = low as u32;
        }
    }

    /// Returns the protocol, unless the packet is irregular.
    #[inline(always)]
    fn read_transport(
        &mut self,
        frame: &impl Frame,
        protocol: u8,
        payload: Range<usize>,
    ) -> Option<u8> {
        const TCP_FLAGS_OFFSET: usize = 13;
        let offset = payload.start;
        let shortest = match protocol {
            TCP => 20,
            SCTP => 12,
            UDP | ICMP | ICMPV6 => 8,
            _ if is_extension_header(protocol) => return None,
            _ => 4,
        };
        if offset + shortest > payload.end {
            return None;
        }
        let ports = u32::from_be(frame.read(offset)?);
        self.0[Self::SOURCE_PORT] = ports >> 16;
        self.0[Self::DESTINATION_PORT] = ports & 0xFFFF;
        if protocol == TCP {
            self.0[Self::TCP_FLAGS] = frame.read::<u8>(offset + TCP_FLAGS_OFFSET)?.into();
        }
        // Of ICMP's types only echoes are sure to quote no other packet.
        let is_regular = match protocol {
            ICMP => matches!(ports >> 24, 0 | 8),
            ICMPV6 => matches!(ports >> 24, 128 | 129),
            _ => true,
        };
        is_regular.then_some(protocol)
    }

    /// A DHCP client's packet socket sees an offer ahead of the rules, for an address that is not yet the router's.
    #[inline(always)]
    fn is_for_dhcp_client(&self) -> bool {
        self.0[Self::DESTINATION_PORT] == u32::from(DHCP_CLIENT_PORT)
            && self.0[Self::PROTOCOL] == u32::from(UDP)
    }

    /// Follows the diagram whose offsets count from `start`, from the link `root` on.
    #[inline(always)]
    pub fn look_up(&self, memory: &(impl Memory + ?Sized), start: u32, root: u32) -> Class {
        let mut link = Link(root);
        for _ in 0..MAX_DEPTH {
            if link.first() == 0 {
                break;
            }
            link = (self.step(memory, start, link)).unwrap_or(Class::Unknown.into());
        }
        match link {
            Link::PLAIN => Class::Accept,
            _ if self.0[Self::PROTOCOL] == Self::IRREGULAR => Class::Unknown,
            _ if link == Class::Accept.into() => Class::Accept,
            _ if link == Class::Drop.into() => Class::Drop,
            _ => Class::Unknown,
        }
    }

    #[inline(always)]
    fn step(&self, memory: &(impl Memory + ?Sized), start: u32, link: Link) -> Option<Link> {
        let value = self.0[link.word()];
        let node = start.wrapping_add(link.node(value).wrapping_mul(size_of::<Node>() as u32));
        let [a, b, c, d, e, f, g, _]: [u32; FAN_OUT] = memory.read(node)?;
        // BPF can compare only by branching. A difference that is negative has all its high bits set, so the
        // sum of those counts the ranges that end before the value.
        let borrow = |last: u32| (u64::from(last).wrapping_sub(value.into()) >> 32) as u32;
        let borrows = (borrow(a).wrapping_add(borrow(b)))
            .wrapping_add(borrow(c).wrapping_add(borrow(d)))
            .wrapping_add(borrow(e).wrapping_add(borrow(f)))
            .wrapping_add(borrow(g));
        let links = node.wrapping_add(core::mem::offset_of!(Node, links) as u32);
        memory.read(links.wrapping_sub(borrows.wrapping_mul(4)))
    }
}

#[inline(always)]
fn is_ipv4<V: Ip>() -> bool {
    V::ETHERTYPE == crate::Ipv4::ETHERTYPE
}

/// Those that Linux's `ipv6_ext_hdr` names, in either family.
#[inline(always)]
fn is_extension_header(protocol: u8) -> bool {
    use crate::protocol::{DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
    const AUTHENTICATION: u8 = 51;
    const NO_NEXT_HEADER: u8 = 59;
    matches!(
        protocol,
        HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | NO_NEXT_HEADER | DESTINATION_OPTIONS
    )
}

impl<M: Memory + ?Sized> Snapshot<'_, M> {
    /// What the rules do with a packet. `generation` is the firewall's present one: a classifier of any other has
    /// been withdrawn.
    #[inline(always)]
    pub fn classify(&self, key: &Key, generation: u64) -> Class {
        let header = self.header;
        if header.classifier_generation != generation {
            return Class::Unknown;
        }
        match key.look_up(
            self.memory,
            header.classifier_offset,
            header.classifier_root,
        ) {
            Class::Drop if key.is_for_dhcp_client() => Class::Unknown,
            class => class,
        }
    }
}
