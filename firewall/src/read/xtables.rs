//! Compiles the matches and targets that `iptables-nft` borrows from iptables, after
//! `net/netfilter/xt_*.c`.
//!
//! Each comes as a name, a revision, and a C structure of `linux/netfilter/xt_*.h` in the
//! machine's byte order. `None` means not understood.

use linux::Family;

use super::draft::Draft;
use super::record::Record;
use crate::bits::{host, number};
use crate::known::{Direction, Field, Span};
use crate::rule::{Step, Test};
use crate::value::{Header, Operation, Source, Tracked, Value};

#[derive(Clone, Copy)]
struct Info<'a>(&'a [u8]);

impl Info<'_> {
    fn u8(self, at: usize) -> Option<u8> {
        self.0.get(at).copied()
    }

    fn u16(self, at: usize) -> Option<u16> {
        Some(u16::from_ne_bytes(*self.0.get(at..)?.first_chunk()?))
    }

    fn u32(self, at: usize) -> Option<u32> {
        Some(u32::from_ne_bytes(*self.0.get(at..)?.first_chunk()?))
    }

    fn address(self, at: usize, family: Family) -> Option<u128> {
        self.0.get(at..at + Field::Source.size(family)).map(number)
    }

    /// A pair of ports, the first and the last.
    fn ports(self, at: usize) -> Option<Span> {
        Some(Span::new(self.u16(at)?.into(), self.u16(at + 2)?.into()))
    }
}

fn parts<'a>(data: &Record<'a>) -> Option<(&'a [u8], u32, Info<'a>)> {
    Some((data.name(1)?, data.u32(2)?, Info(data.bytes(3)?)))
}

pub fn matches(draft: &mut Draft, data: &Record<'_>) -> Option<()> {
    let (name, revision, info) = parts(data)?;
    let test = match (name, revision) {
        (b"comment", 0) => Test::ALWAYS,
        (b"tcp", 0) => tcp(draft, info)?,
        (b"udp", 0) => {
            draft.steps.push(Step::Demand(Test::Transport(8)));
            ports(info, info.u8(8).filter(|&inverted| inverted < 4)?)?
        }
        (b"multiport", 1) => {
            draft.steps.push(Step::Demand(Test::Transport(4)));
            multiport(info)?
        }
        (b"icmp" | b"icmp6", 0) => {
            draft.steps.push(Step::Demand(Test::Transport(8)));
            Test::reads("the type of an ICMP message")
        }
        (b"iprange", 1) => address_ranges(info, draft.family)?,
        (b"mark", 1) => mark(draft, Value::new(Source::Mark, 4), info)?,
        (b"connmark", 1) => {
            let value = draft.conntrack(Tracked::Mark);
            Test::All(vec![Test::Tracked, mark(draft, value, info)?])
        }
        (b"state", 0) => {
            let state = draft.conntrack(Tracked::State);
            draft.any_of(state, info.u32(0)?)
        }
        (b"conntrack", 3) => conntrack(draft, info)?,
        (b"addrtype", 1) => address_types(draft, info)?,
        (b"rpfilter", 0) => {
            let flags = info.u8(0).filter(|&flags| flags < 16)?;
            // Accepting local sources makes a missing route as little of an answer as looseness.
            let found = draft.reverse_path(flags & 0b101 == 0, flags & 2 != 0);
            draft.equals(found, 1).inverted_if(flags & 8 != 0)
        }
        (b"pkttype", 0) => Test::NEVER.inverted_if((info.u32(0)? == 0) != (info.u32(4)? != 0)),
        (b"rt" | b"frag" | b"hbh" | b"dst", 0) => {
            let absent = draft.equals(Value::new(Source::Extension, 1), 0);
            draft.steps.push(Step::Demand(absent));
            let present = draft.equals(Value::new(Source::Extension, 1), 1);
            Test::All(vec![present, Test::reads("an option in a header")])
        }
        (b"ttl" | b"hl", 0) => Test::reads("the hop limit"),
        (b"length", 0) => Test::reads("the packet's length"),
        (b"dscp" | b"tos", _) => Test::reads("the traffic class"),
        (b"mac", 0) => Test::reads("the Ethernet header"),
        (b"physdev", 0) => Test::reads("a bridge's port"),
        (b"policy", 0) => Test::reads("IPsec"),
        (b"time", 0) => Test::reads("the time"),
        (b"set", _) => Test::reads("an ipset"),
        (b"string" | b"u32", _) => Test::reads("the packet's contents"),
        (b"tcpmss", 0) => {
            draft.steps.push(Step::Demand(Test::reads("TCP's options")));
            Test::reads("TCP's options")
        }
        (b"limit" | b"hashlimit", _) => acts(draft, "limits a rate"),
        (b"quota", _) => acts(draft, "has a quota"),
        (b"recent" | b"statistic", _) => acts(draft, "has a state of its own"),
        _ => return None,
    };
    draft.require(test);
    Some(())
}

fn acts(draft: &mut Draft, how: &'static str) -> Test {
    draft.acts(how);
    Test::reads("a state of its own")
}

fn ports(info: Info<'_>, inverted: u8) -> Option<Test> {
    Some(Test::All(vec![
        Test::field(Field::SourcePort, info.ports(0)?).inverted_if(inverted & 1 != 0),
        Test::field(Field::DestinationPort, info.ports(4)?).inverted_if(inverted & 2 != 0),
    ]))
}

fn tcp(draft: &mut Draft, info: Info<'_>) -> Option<Test> {
    let inverted = info.u8(11).filter(|&inverted| inverted < 16)?;
    draft.steps.push(Step::Demand(Test::Transport(20)));
    let flags = Value::new(Source::Header(Header::Transport, 13), 1).masked(info.u8(9)?.into(), 0);
    let flags = draft.equals(flags, info.u8(10)?.into());
    draft.require(ports(info, inverted)?);
    draft.require(flags.inverted_if(inverted & 4 != 0));
    if info.u8(8)? == 0 {
        return Some(Test::ALWAYS);
    }
    draft.steps.push(Step::Demand(Test::reads("TCP's options")));
    Some(Test::reads("TCP's options"))
}

fn multiport(info: Info<'_>) -> Option<Test> {
    let fields: &[Field] = match info.u8(0)? {
        0 => &[Field::SourcePort],
        1 => &[Field::DestinationPort],
        2 => &[Field::SourcePort, Field::DestinationPort],
        _ => return None,
    };
    let count = usize::from(info.u8(1).filter(|&count| count <= 15)?);
    let (mut tests, mut at) = (Vec::new(), 0);
    while at < count {
        let last = at + usize::from(info.u8(32 + at)? != 0);
        let span = Span::new(info.u16(2 + 2 * at)?.into(), info.u16(2 + 2 * last)?.into());
        tests.extend(fields.iter().map(|&field| Test::field(field, span)));
        at = last + 1;
    }
    Some(Test::Any(tests).inverted_if(info.u8(47).filter(|&it| it <= 1)? == 1))
}

fn address_ranges(info: Info<'_>, family: Family) -> Option<Test> {
    let flags = info.u8(64).filter(|flags| flags & !0x33 == 0)?;
    let mut tests = Vec::new();
    for (field, at, bit) in [(Field::Source, 0, 1), (Field::Destination, 32, 2)] {
        if flags & bit != 0 {
            let span = Span::new(info.address(at, family)?, info.address(at + 16, family)?);
            tests.push(Test::field(field, span).inverted_if(flags & bit << 4 != 0));
        }
    }
    Some(Test::All(tests))
}

fn mark(draft: &Draft, mark: Value, info: Info<'_>) -> Option<Test> {
    let test = draft.equals(mark.masked(host(info.u32(4)?), 0), host(info.u32(0)?));
    Some(test.inverted_if(info.u8(8).filter(|&it| it <= 1)? == 1))
}

fn conntrack(draft: &mut Draft, info: Info<'_>) -> Option<Test> {
    const STATE: u16 = 1;
    let flags = info.u16(146).filter(|&flags| flags < 1 << 14)?;
    let (inverted, family) = (info.u16(148)?, draft.family);
    let status = draft.conntrack(Tracked::Status);

    let mut details = Vec::new();
    let mut add = |flag: u16, test: Test| {
        if flags & flag != 0 {
            details.push(test.inverted_if(inverted & flag != 0));
        }
    };
    let mut tuple = |direction, field| draft.conntrack(Tracked::Tuple(direction, field));
    let protocol = tuple(Direction::Original, Field::Protocol);
    add(
        1 << 1,
        Test::equals(protocol, info.u16(136)?.into(), family),
    );
    for at in 0..4 {
        let direction = [Direction::Original, Direction::Reply][at / 2];
        let mask = info.address(32 * at + 16, family)?;
        let address = tuple(direction, [Field::Source, Field::Destination][at % 2]);
        let wanted = info.address(32 * at, family)? & mask;
        let address = Test::equals(address.masked(mask, 0), wanted, family);
        add(1 << (2 + at), address);
        let port = tuple(
            direction,
            [Field::SourcePort, Field::DestinationPort][at % 2],
        );
        let ports = Span::new(
            info.u16(138 + 2 * at)?.into(),
            info.u16(154 + 2 * at)?.into(),
        );
        add(1 << (8 + at), Test::within(port, ports, family));
    }
    add(1 << 6, draft.any_of(status.clone(), info.u16(152)?.into()));
    add(1 << 7, Test::reads("the connection's timeout"));
    let direction = draft.conntrack(Tracked::Direction);
    add(1 << 12, draft.equals(direction, 0));

    if flags & STATE == 0 {
        details.insert(0, Test::Tracked);
        return Some(Test::All(details));
    }
    // Bits 6 and 7 ask for the status bits of NAT, and bit 8 is nftables' bit 6.
    let states = u32::from(info.u16(150).filter(|&states| states < 1 << 9)?);
    let state = draft.conntrack(Tracked::State);
    let mut in_state = vec![draft.any_of(state, states & 0xf | states >> 2 & 0x40)];
    if states & 0xc0 != 0 {
        let translated = draft.any_of(status, states >> 2 & 0x30);
        in_state.push(Test::All(vec![Test::Tracked, translated]));
    }
    let mut tests = vec![Test::Any(in_state).inverted_if(inverted & STATE != 0)];
    if !details.is_empty() {
        // A packet without an entry passes on its state alone.
        let untracked = Test::Tracked.inverted_if(true);
        tests.push(Test::Any(vec![untracked, Test::All(details)]));
    }
    Some(Test::All(tests))
}

fn address_types(draft: &Draft, info: Info<'_>) -> Option<Test> {
    const LOCAL: u16 = 1 << 2;
    const MULTICAST: u16 = 1 << 5;
    let flags = info.u32(4).filter(|&flags| flags < 16)?;
    let mut tests = Vec::new();
    for (field, at, inverted) in [(Field::Source, 0, 1), (Field::Destination, 2, 2)] {
        let types = info.u16(at)?;
        let is = |kind: u32| draft.equals(Value::new(Source::AddressType(field), 4), host(kind));
        let test = match (draft.family, types) {
            (_, 0) => continue,
            (Family::V4, _) | (Family::V6, LOCAL | MULTICAST) if flags < 4 => {
                Test::Any((0..16).filter(|it| types >> it & 1 == 1).map(is).collect())
            }
            _ => Test::reads("the type of an address"),
        };
        tests.push(test.inverted_if(flags & inverted != 0));
    }
    Some(Test::All(tests))
}

pub fn target(draft: &mut Draft, data: &Record<'_>) -> Option<()> {
    let (name, revision, info) = parts(data)?;
    match (name, revision) {
        (b"MARK", 2) => draft.set_mark(!info.u32(4)?, constant(info.u32(0)?)),
        (b"CONNMARK", 1) => conntrack_mark(draft, info, info.u8(12)?, None)?,
        (b"CONNMARK", 2) => {
            let count = usize::from(info.u8(13).filter(|&count| count < 32)?);
            let shift = match info.u8(12)? {
                1 => Operation::Right(count),
                _ => Operation::Left(count),
            };
            conntrack_mark(draft, info, info.u8(14)?, (count > 0).then_some(shift))?;
        }
        (b"NOTRACK", 0) => draft.steps.push(Step::Notrack),
        (b"CT", 0..=2) if info.u16(0)? & 1 != 0 => draft.steps.push(Step::Notrack),
        (b"CT", _) => {
            draft.needs_conntrack();
            draft.acts("changes the connection's entry");
        }
        (b"MASQUERADE" | b"REDIRECT", _) => draft.translate_locally(),
        (b"SNAT" | b"DNAT" | b"NETMAP", _) => {
            let addresses = nat_addresses(info, revision, draft.family).map(|span| vec![span]);
            for (field, other) in [(Field::Source, b"DNAT"), (Field::Destination, b"SNAT")] {
                if name != other {
                    let understood = name != b"NETMAP";
                    draft.translate(field, addresses.clone().filter(|_| understood));
                }
            }
        }
        (b"LOG" | b"NFLOG" | b"AUDIT", _) => draft.acts("logs"),
        (b"REJECT", _) => draft.acts("rejects"),
        (b"NFQUEUE", _) => draft.acts("queues for a program"),
        (b"TCPMSS" | b"CHECKSUM" | b"DSCP" | b"TOS" | b"TTL" | b"HL" | b"ECN", _) => {
            draft.acts("changes a header");
        }
        _ => return None,
    }
    Some(())
}

fn constant(value: u32) -> Value {
    Value::new(Source::Constant(host(value)), 4)
}

fn conntrack_mark(
    draft: &mut Draft,
    info: Info<'_>,
    mode: u8,
    shift: Option<Operation>,
) -> Option<()> {
    let (connection_mask, packet_mask) = (info.u32(4)?, info.u32(8)?);
    let bits_of =
        |mark: Value, mask| (shift.into_iter()).fold(mark.masked(host(mask), 0), Value::shifted);
    match mode {
        0 if shift.is_none() => draft.set_conntrack_mark(!connection_mask, constant(info.u32(0)?)),
        1 => {
            let bits = bits_of(Value::new(Source::Mark, 4), packet_mask);
            draft.set_conntrack_mark(!connection_mask, bits);
        }
        2 => {
            let bits = bits_of(draft.conntrack(Tracked::Mark), connection_mask);
            // A target ends its rule, so to skip it is to go to the next rule.
            draft.require(Test::Tracked);
            draft.set_mark(!packet_mask, bits);
        }
        _ => return None,
    }
    Some(())
}

fn nat_addresses(info: Info<'_>, revision: u32, family: Family) -> Option<Span> {
    const MAP_ADDRESSES: u32 = 1;
    let (flags, first, last) = match (revision, family) {
        (0, Family::V4) => (4, 8, 12),
        (1 | 2, _) => (0, 4, 20),
        _ => return None,
    };
    let span = Span::new(info.address(first, family)?, info.address(last, family)?);
    (info.u32(flags)? & MAP_ADDRESSES != 0 && span.first <= span.last).then_some(span)
}
