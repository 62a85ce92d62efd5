//! Compiles nftables' own expressions, after `net/netfilter/nft_*.c`.
//!
//! Attributes go by the numbers of `linux/netfilter/nf_tables.h`. `None` means not understood.

use linux::Family;

use super::catalog::{Holds, serves};
use super::draft::Draft;
use super::record::{NamedVerdict, Record, expression, list};
use super::registers::{Registers, word};
use super::xtables;
use crate::bits::{number, ones};
use crate::known::{Direction, Field, Span};
use crate::rule::{Lookup, Step, Test, Verdict};
use crate::set::{Data, Set};
use crate::value::{Header, Operation, Property, Side, Source, Tracked, Value};

const VERDICT_REGISTER: u32 = 0;
/// A NAT map with more addresses than this counts as one range round them.
const NAT_ADDRESSES: usize = 256;

/// What a rule can name in its table.
pub trait Table {
    fn verdict(&mut self, verdict: &NamedVerdict) -> Option<Verdict>;
    /// The length of a set's key, what it maps to, and whether packets change it.
    fn describe(&self, set: &[u8]) -> Option<(usize, Holds, bool)>;
    /// The position of the set's index for a key with parts of these lengths.
    fn index(&mut self, set: &[u8], parts: &[usize]) -> Option<usize>;
    fn set(&self, position: usize) -> &Set;
}

pub fn compile(expressions: &[u8], family: Family, table: &mut dyn Table) -> Draft {
    let mut compiler = Compiler {
        draft: Draft::new(family),
        registers: Registers::default(),
        table,
        last_map: None,
    };
    let Some(items) = list(expressions) else {
        compiler.draft.not_understood(b"netlink");
        return compiler.draft;
    };
    for item in items {
        let (name, data) = expression(&item).unwrap_or((b"netlink", item));
        if compiler.expression(name, &data).is_none() {
            let extension = data
                .name(1)
                .filter(|_| matches!(name, b"match" | b"target"));
            compiler.draft.not_understood(extension.unwrap_or(name));
            compiler.registers = Registers::default();
        }
        if compiler.draft.is_dead() {
            break;
        }
    }
    compiler.draft
}

struct Compiler<'a> {
    draft: Draft,
    registers: Registers,
    table: &'a mut dyn Table,
    /// The set behind [`Source::Mapped`].
    last_map: Option<usize>,
}

impl Compiler<'_> {
    fn expression(&mut self, name: &[u8], data: &Record<'_>) -> Option<()> {
        let how = match name {
            b"immediate" => return self.immediate(data.up_to(2)?),
            b"cmp" => return self.compare(data.up_to(3)?),
            b"range" => return self.range(data.up_to(4)?),
            b"bitwise" => return self.bitwise(data.up_to(7)?),
            b"byteorder" => return self.byte_order(data.up_to(5)?),
            b"lookup" => return self.lookup(data.up_to(5)?),
            b"payload" if data.has(5) => "changes a header",
            b"payload" => return self.payload(data.up_to(4)?),
            b"exthdr" if !data.has(1) => "changes a header",
            b"exthdr" => return self.extension(data.up_to(6)?),
            b"meta" => return self.meta(data.up_to(3)?),
            b"ct" => return self.conntrack(data.up_to(4)?),
            b"fib" => return self.fib(data.up_to(3)?),
            b"rt" => return self.route(data.up_to(2)?),
            b"hash" => return self.store(data, 2, unknown("a hash", 4)),
            b"numgen" if data.u32(3)? == 1 => return self.store(data, 1, unknown("chance", 4)),
            b"numgen" => "numbers packets",
            b"nat" => return self.nat(data),
            b"match" => return xtables::matches(&mut self.draft, data.up_to(3)?),
            b"target" => {
                self.registers = Registers::default();
                return xtables::target(&mut self.draft, data.up_to(3)?);
            }
            b"counter" => return data.up_to(3).map(drop),
            b"objref" if data.u32(1) == Some(1) => return data.up_to(2).map(drop),
            b"objref" | b"connlimit" => {
                self.draft.needs_conntrack();
                "uses an object with a state"
            }
            b"masq" | b"redir" => {
                self.draft.translate_locally();
                return Some(());
            }
            b"notrack" => {
                data.up_to(0)?;
                self.draft.steps.push(Step::Notrack);
                self.registers = Registers::default();
                return Some(());
            }
            // It ends the rule if the flowtable does not take the flow, and changes no packet's fate.
            b"flow_offload" => {
                data.up_to(1)?;
                self.draft.needs_conntrack();
                return Some(());
            }
            b"log" => "logs",
            b"limit" => "limits a rate",
            b"quota" => "has a quota",
            b"last" => "notes the time",
            b"reject" => "rejects",
            b"queue" => "queues for a program",
            b"dynset" => "changes a set",
            b"dup" => "copies packets",
            b"tproxy" | b"synproxy" => "is a proxy",
            _ => return None,
        };
        self.draft.acts(how);
        // Linux may or may not go on with the rule.
        self.draft.require(Test::reads("a state of its own"));
        Some(())
    }

    /// Reads the register that attribute `kind` names.
    fn load(&self, data: &Record<'_>, kind: usize, size: usize) -> Option<Value> {
        self.registers.load(word(data.u32(kind)?)?, size)
    }

    fn store(&mut self, data: &Record<'_>, kind: usize, value: Value) -> Option<()> {
        self.registers.store(word(data.u32(kind)?)?, value)
    }

    /// Stores more bytes than one value holds. `part` makes the value at an offset, of a size.
    fn store_long(
        &mut self,
        register: u32,
        len: usize,
        part: impl Fn(usize, usize) -> Source,
    ) -> Option<()> {
        (0..len).step_by(16).try_for_each(|offset| {
            let size = (len - offset).min(16);
            let value = Value::new(part(offset, size), size);
            self.registers.store(word(register)? + offset / 4, value)
        })
    }

    fn immediate(&mut self, data: &Record<'_>) -> Option<()> {
        let register = data.u32(1)?;
        if register == VERDICT_REGISTER {
            let verdict = self.table.verdict(&data.verdict(2)?)?;
            self.draft.steps.push(Step::Verdict(verdict));
            return Some(());
        }
        let bytes = data.value(2)?;
        self.store_long(register, bytes.len(), |offset, size| {
            Source::Constant(number(&bytes[offset..][..size]))
        })
    }

    fn compare(&mut self, data: &Record<'_>) -> Option<()> {
        let bytes = data.value(3)?;
        let (value, wanted) = (self.load(data, 1, bytes.len())?, number(bytes));
        let (from, up_to) = (Span::new(wanted, ones(value.size)), Span::new(0, wanted));
        let family = self.draft.family;
        let test = match data.u32(2)? {
            equal @ (0 | 1) => Test::equals(value, wanted, family).inverted_if(equal == 1),
            less @ (2 | 5) => Test::within(value, from, family).inverted_if(less == 2),
            greater @ (3 | 4) => Test::within(value, up_to, family).inverted_if(greater == 4),
            _ => return None,
        };
        self.draft.require(test);
        Some(())
    }

    fn range(&mut self, data: &Record<'_>) -> Option<()> {
        let (first, last) = (data.value(3)?, data.value(4)?);
        let inverted = data
            .u32(2)
            .filter(|&it| it <= 1 && first.len() == last.len())?
            == 1;
        let value = self.load(data, 1, first.len())?;
        let span = Span::new(number(first), number(last));
        let test = Test::within(value, span, self.draft.family);
        self.draft.require(test.inverted_if(inverted));
        Some(())
    }

    fn bitwise(&mut self, data: &Record<'_>) -> Option<()> {
        let size = data.size(3)?;
        let value = self.load(data, 1, size)?;
        let operand = |kind| data.value(kind).filter(|it| it.len() == size).map(number);
        let count = || {
            let count = u32::from_ne_bytes(data.value(7)?.try_into().ok()?);
            ((1..32).contains(&count) && size <= 4).then_some(count as usize)
        };
        let result = match data.flags(6)? {
            0 => value.masked(operand(4)?, operand(5)?),
            // Linux shifts a whole word, so bits can spill past a shorter value.
            1 => (self.load(data, 1, 4)?).shifted(Operation::Left(count()?)),
            2 => (self.load(data, 1, 4)?).shifted(Operation::Right(count()?)),
            _ => return None,
        };
        self.store(data, 2, result)
    }

    fn byte_order(&mut self, data: &Record<'_>) -> Option<()> {
        let unit = data.size(5).filter(|unit| [2, 4, 8].contains(unit))?;
        let size = data
            .size(4)
            .filter(|_| matches!(data.u32(3), Some(0 | 1)))?;
        // Some versions of nft ask to reorder a single byte, and Linux then does nothing.
        if size < unit {
            return Some(());
        }
        let value = self.load(data, 1, size).filter(|_| size % unit == 0)?;
        self.store(data, 2, value.reordered(unit))
    }

    fn lookup(&mut self, data: &Record<'_>) -> Option<()> {
        let name = data.name(1)?;
        let (key_len, holds, dynamic) = self.table.describe(name)?;
        let inverted = data.flags(5).filter(|&flags| flags <= 1)? == 1;
        let target = data.u32(3);
        if dynamic {
            self.draft.acts("uses a set that packets change");
            self.draft.require(Test::reads("a state of its own"));
            return target.is_none().then_some(());
        }
        let key = self.registers.key(word(data.u32(2)?)?, key_len)?;
        let parts: Vec<_> = key.iter().map(|value| value.size).collect();
        let set = self.table.index(name, &parts)?;
        // Kernels differ on whether the catch-all counts before or after the inversion.
        if inverted && (target.is_some() || self.table.set(set).catch_all.is_some()) {
            return None;
        }
        if target.is_some() {
            (self.registers).forget(|source| matches!(source, Source::Mapped(_)));
        }
        match (target, holds) {
            (None, _) | (Some(VERDICT_REGISTER), Holds::Verdicts) => {}
            (Some(register), Holds::Bytes(len)) => {
                self.store_long(register, len, |offset, _| Source::Mapped(offset))?;
                self.last_map = Some(set);
            }
            _ => return None,
        }
        let family = self.draft.family;
        let with_prefix = |value: Value| {
            let prefix = value.prefix(family);
            (value, prefix)
        };
        self.draft.steps.push(Step::Lookup(Box::new(Lookup {
            set,
            key: key.into_iter().map(with_prefix).collect(),
            inverted,
            maps: target.is_some(),
        })));
        Some(())
    }

    fn payload(&mut self, data: &Record<'_>) -> Option<()> {
        let offset = data.size(3).filter(|&offset| offset <= 0xffff)?;
        let size = data.size(4).filter(|size| (1..=16).contains(size))?;
        let fixed_len = match self.draft.family {
            Family::V4 => 20,
            Family::V6 => 40,
        };
        let (present, source) = match data.u32(2)? {
            1 if offset + size <= fixed_len => {
                (Test::ALWAYS, Source::Header(Header::Network, offset))
            }
            2 => (
                Test::Transport(offset + size),
                Source::Header(Header::Transport, offset),
            ),
            base @ (0 | 1 | 3) => {
                let what = match base {
                    0 => "the Ethernet header",
                    _ => "the packet's contents",
                };
                (Test::reads(what), Source::Unknown(what))
            }
            _ => return None,
        };
        self.draft.require(present);
        self.store(data, 1, Value::new(source, size))
    }

    fn extension(&mut self, data: &Record<'_>) -> Option<()> {
        let only_presence = data.flags(5).filter(|&flags| flags <= 1)? == 1;
        let what = "an option in a header";
        let present = match (data.flags(6)?, self.draft.family, data.u8(2)?) {
            (0, Family::V6, 0 | 43 | 44 | 60) | (2, Family::V4, _) => {
                Value::new(Source::Extension, 1)
            }
            (0..=4, ..) => {
                self.draft.require(Test::reads(what));
                unknown(what, 1)
            }
            _ => return None,
        };
        if only_presence {
            return self.store(data, 1, present);
        }
        (self.draft).require(self.draft.equals(present, 1));
        self.store(data, 1, unknown(what, data.size(4)?))
    }

    fn meta(&mut self, data: &Record<'_>) -> Option<()> {
        let key = data.u32(2)?;
        if data.has(3) {
            match key {
                3 => self.draft.set_mark(0, self.load(data, 3, 4)?),
                12 => self.draft.acts("traces packets"),
                _ => self.draft.acts("changes a packet's metadata"),
            }
            self.registers.forget(|source| {
                use Source::{Mark, ReverseInterface, ReversePath};
                matches!(source, Mark | ReversePath { .. } | ReverseInterface { .. })
            });
            return Some(());
        }
        let v4 = self.draft.family == Family::V4;
        let side = |ingress| match key == ingress {
            true => Side::Ingress,
            false => Side::Egress,
        };
        let value = match key {
            0 => unknown("the packet's length", 4),
            1 => constant(if v4 { 0x0800 } else { 0x86dd }, 2),
            2 => unknown("the packet's priority", 4),
            3 => Value::new(Source::Mark, 4),
            4 | 5 => Value::new(Source::Interface(side(4), Property::Index), 4),
            6 | 7 => Value::new(Source::Interface(side(6), Property::Name), 16),
            8 => Value::new(Source::Interface(Side::Device, Property::Type), 2),
            9 => {
                self.draft.require(Test::Interface(Side::Egress));
                Value::new(Source::Interface(Side::Egress, Property::Type), 2)
            }
            15 => constant(if v4 { 2 } else { 10 }, 1),
            16 => {
                // It fails for IPv6 packets whose extension headers are cut short.
                if !v4 {
                    self.draft.require(Test::Parsed);
                }
                Value::new(Source::Field(Field::Protocol), 1)
            }
            // Linux forwards only what is addressed to this host's MAC address.
            19 => constant(0, 1),
            20 => unknown("the CPU", 4),
            21 | 22 => {
                self.draft.require(Test::Interface(side(21)));
                Value::new(Source::Interface(side(21), Property::Group), 4)
            }
            24 => unknown("chance", 4),
            25 => unknown("IPsec", 1),
            26 | 27 => {
                self.draft.require(Test::reads("an interface's kind"));
                unknown("an interface's kind", 16)
            }
            30 => unknown("the time", 8),
            31 => unknown("the time", 1),
            32 => unknown("the time", 4),
            _ => return None,
        };
        self.store(data, 1, value)
    }

    fn conntrack(&mut self, data: &Record<'_>) -> Option<()> {
        let key = data.u32(2)?;
        if data.has(4) {
            if key == 3 {
                self.draft.set_conntrack_mark(0, self.load(data, 4, 4)?);
            } else {
                self.draft.needs_conntrack();
                self.draft.acts("changes the connection's entry");
            }
            (self.registers).forget(|source| matches!(source, Source::Conntrack(_)));
            return Some(());
        }
        let family = self.draft.family;
        let tuple = |field| match data.u8(3)? {
            0 => Some(Tracked::Tuple(Direction::Original, field)),
            1 => Some(Tracked::Tuple(Direction::Reply, field)),
            _ => None,
        };
        if key != 0 {
            self.draft.stateful = true;
            self.draft.require(Test::Tracked);
        }
        let part = match (key, family) {
            (0, _) => Tracked::State,
            (1, _) => Tracked::Direction,
            (2, _) => Tracked::Status,
            (3, _) => Tracked::Mark,
            (10, _) => Tracked::Tuple(Direction::Original, Field::Protocol),
            (8, _) | (19, Family::V4) | (21, Family::V6) => tuple(Field::Source)?,
            (9, _) | (20, Family::V4) | (22, Family::V6) => tuple(Field::Destination)?,
            (11, _) => tuple(Field::SourcePort)?,
            (12, _) => tuple(Field::DestinationPort)?,
            (19..=22, _) => {
                self.draft.require(Test::NEVER);
                return Some(());
            }
            (7, Family::V4) => return self.store(data, 1, constant(2, 1)),
            (7, Family::V6) => return self.store(data, 1, constant(10, 1)),
            // Only an expected connection has a helper's name.
            (6, _) => {
                let status = self.draft.conntrack(Tracked::Status);
                self.draft.require(self.draft.any_of(status, 1));
                self.draft.require(Test::reads("the connection's helper"));
                return self.store(data, 1, unknown("the connection's helper", 16));
            }
            (5, _) => return self.store(data, 1, unknown("the connection's timeout", 4)),
            (13, _) => return self.store(data, 1, unknown("the connection's labels", 16)),
            (14..=16, _) => return self.store(data, 1, unknown("the connection's counters", 8)),
            (17, _) => return self.store(data, 1, constant(0, 2)),
            _ => return None,
        };
        let value = self.draft.conntrack(part);
        self.store(data, 1, value)
    }

    fn fib(&mut self, data: &Record<'_>) -> Option<()> {
        const SOURCE: u32 = 1;
        const DESTINATION: u32 = 2;
        const MARK: u32 = 4;
        const INGRESS: u32 = 8;
        const PRESENT: u32 = 32;
        let flags = data.u32(3).filter(|&flags| flags < 64)?;
        let what = "a look-up in the routing table";
        let value = match (data.u32(2)?, flags) {
            (3, SOURCE) => Value::new(Source::AddressType(Field::Source), 4),
            (3, DESTINATION) => Value::new(Source::AddressType(Field::Destination), 4),
            (3, _) => unknown(what, 4),
            (1 | 2, _) if flags & !(MARK | INGRESS) == SOURCE | PRESENT => {
                let found = (self.draft).reverse_path(flags & INGRESS != 0, flags & MARK != 0);
                // Older kernels store a whole word, which reads the same only in this byte order.
                cfg!(target_endian = "little").then_some(found)?
            }
            (1 | 2, _) if flags & PRESENT != 0 => unknown(what, 4),
            (1, _) if flags & !MARK == SOURCE | INGRESS => {
                self.draft.reads_reverse_path = true;
                let marked = flags & MARK != 0;
                Value::new(Source::ReverseInterface { marked }, 4)
            }
            (1, _) => unknown(what, 4),
            (2, _) => unknown(what, 16),
            _ => return None,
        };
        self.store(data, 1, value)
    }

    fn route(&mut self, data: &Record<'_>) -> Option<()> {
        let size = *[4, 4, 16, 2, 1].get(data.size(2)?)?;
        self.draft.require(Test::reads("the packet's route"));
        self.store(data, 1, unknown("the packet's route", size))
    }

    /// Whatever is not understood here is taken for a translation to any address.
    fn nat(&mut self, data: &Record<'_>) -> Option<()> {
        let other_family = |it: u32| !serves(it as u8, self.draft.family);
        if data.up_to(7).is_some() && data.u32(2).is_some_and(other_family) {
            return Some(());
        }
        let addresses = data.up_to(7).and_then(|data| self.nat_addresses(data));
        for (kind, field) in [(0, Field::Source), (1, Field::Destination)] {
            if data.u32(1) != Some(1 - kind) {
                self.draft.translate(field, addresses.clone());
            }
        }
        Some(())
    }

    fn nat_addresses(&self, data: &Record<'_>) -> Option<Vec<Span>> {
        let size = Field::Source.size(self.draft.family);
        let ends = [self.load(data, 3, size)?, self.load(data, 4, size)?];
        let between = |first: u128, last: u128| Span::new(first.min(last), first.max(last));
        if let [Some(first), Some(last)] = [ends[0].constant(), ends[1].constant()] {
            return Some(vec![between(first, last)]);
        }
        let address = |end: &Value, data: &Data| match (end.source, data) {
            (Source::Mapped(at), Data::Bytes(bytes)) if end.operations.is_empty() => {
                bytes.get(at..at + size).map(number)
            }
            _ => None,
        };
        let spans: Vec<_> = (self.table.set(self.last_map?).entries.iter())
            .map(|it| {
                Some(between(
                    address(&ends[0], &it.data)?,
                    address(&ends[1], &it.data)?,
                ))
            })
            .collect::<Option<_>>()?;
        Some(match spans.len() > NAT_ADDRESSES {
            true => Vec::from_iter(spans.into_iter().reduce(Span::hull)),
            false => spans,
        })
    }
}

fn constant(value: u128, size: usize) -> Value {
    Value::new(Source::Constant(value), size)
}

fn unknown(what: &'static str, size: usize) -> Value {
    Value::new(Source::Unknown(what), size)
}
