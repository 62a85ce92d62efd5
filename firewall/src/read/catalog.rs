//! The tables, chains, sets and rules, as Linux lists them.

use std::collections::{BTreeMap, BTreeSet};

use linux::{Family, PerFamily};

use super::kernel::{Allowance, Dump, Failure, INET, IP, IP6, Object};
use super::record::{Record, VALUE_LEN, expression, list};
use crate::limits;
use crate::program::TableName;

const TABLE_DORMANT: u32 = 1;
const TABLE_OWNER: u32 = 2;
const TABLE_PERSIST: u32 = 4;
/// Dormant, owned by a process, and persistent.
const TABLE_FLAGS: u32 = 0b111;
/// Base, and bound to one rule. A chain in hardware is not understood.
const CHAIN_FLAGS: u32 = 0b101;
const SET_INTERVAL: u32 = 0x4;
const SET_TIMEOUT: u32 = 0x10;
const SET_EVAL: u32 = 0x20;
/// All up to `NFT_SET_EXPR`, but for that of a map to objects.
const SET_FLAGS: u32 = 0x1bf;
const DATA_VERDICT: u32 = 0xffff_ff00;

/// The name of a chain or a set, or with an empty `name` that of a table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub family: u8,
    pub table: Box<[u8]>,
    pub name: Box<[u8]>,
}

impl Name {
    /// Each kind of message names its table first.
    fn of(family: u8, record: &Record<'_>, kind: Option<usize>) -> Result<Self, Failure> {
        let name = |kind| record.name(kind).ok_or_else(Failure::malformed);
        Ok(Self {
            family,
            table: name(1)?.into(),
            name: kind.map_or(Ok(&[][..]), name)?.into(),
        })
    }

    /// Another name in the same table.
    pub fn sibling(&self, name: &[u8]) -> Self {
        Self {
            family: self.family,
            table: self.table.clone(),
            name: name.into(),
        }
    }
}

/// Whether a table of this family sees packets of that one.
pub fn serves(table: u8, family: Family) -> bool {
    matches!(
        (table, family),
        (INET, _) | (IP, Family::V4) | (IP6, Family::V6)
    )
}

/// The tables that are there.
pub fn tables(dump: &mut Dump<'_>) -> Result<BTreeSet<TableName>, Failure> {
    let mut tables = BTreeSet::new();
    Object::Table.dump(dump, &Object::Table.request(0), |family, table| {
        tables.insert((family, Name::of(family, &table, None)?.table));
        Ok(())
    })?;
    Ok(tables)
}

pub struct ListedChain {
    /// `None` also in a dormant table.
    pub base: Option<Base>,
    /// It and its table have no attribute or flag that is unknown here.
    pub understood: bool,
    pub rules: Vec<ListedRule>,
}

#[derive(Clone, Copy)]
pub struct Base {
    pub hook: u32,
    pub priority: i32,
    pub nat: bool,
    pub accepts: bool,
    /// Its table goes with the process that made it.
    pub owned: bool,
}

pub struct ListedRule {
    pub handle: u64,
    pub understood: bool,
    pub expressions: Box<[u8]>,
}

pub struct ListedSet {
    pub key_len: usize,
    pub holds: Holds,
    pub intervals: bool,
    /// The lengths of a concatenation's fields, if Linux knows them.
    pub fields: Vec<usize>,
    pub expires: bool,
    /// Packets add to it or delete from it, with no new generation.
    pub dynamic: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holds {
    Nothing,
    Bytes(usize),
    Verdicts,
}

#[derive(Default)]
pub struct Catalog {
    pub chains: BTreeMap<Name, ListedChain>,
    /// Only those that are understood.
    pub sets: BTreeMap<Name, ListedSet>,
    /// Some rule has certainly switched conntrack on.
    pub tracks: PerFamily<bool>,
}

impl Catalog {
    pub fn read(dump: &mut Dump<'_>) -> Result<Self, Failure> {
        let mut catalog = Self::default();
        let mut objects = Allowance::new(limits::OBJECTS, "tables, chains and sets");
        let mut tables = BTreeMap::new();
        Object::Table.dump(dump, &Object::Table.request(0), |family, table| {
            let flags = table.up_to(7).and_then(|table| table.flags(2));
            tables.insert(Name::of(family, &table, None)?, flags);
            objects.take(1)
        })?;
        Object::Chain.dump(dump, &Object::Chain.request(0), |family, chain| {
            let table = tables.get(&Name::of(family, &chain, None)?);
            let listed = ListedChain::new(&chain, table.copied().flatten());
            let name = Name::of(family, &chain, Some(3))?;
            (catalog.chains).insert(name, listed.ok_or_else(Failure::malformed)?);
            objects.take(1)
        })?;
        Object::Set.dump(dump, &Object::Set.request(0), |family, set| {
            let name = Name::of(family, &set, Some(2))?;
            (catalog.sets).extend(ListedSet::new(&set).map(|set| (name, set)));
            objects.take(1)
        })?;
        let mut rules = Allowance::new(limits::RULES, "rules");
        let mut bytes = Allowance::new(limits::RULE_BYTES, "bytes of rules");
        Object::Rule.dump(dump, &Object::Rule.request(0), |family, rule| {
            let name = Name::of(family, &rule, Some(2))?;
            let expressions = rule.bytes(4).unwrap_or_default();
            rules.take(1)?;
            bytes.take(expressions.len())?;
            catalog.note_reach(&name, expressions);
            let chain = (catalog.chains.get_mut(&name)).ok_or_else(Failure::malformed)?;
            chain.rules.push(ListedRule {
                handle: rule.u64(3).ok_or_else(Failure::malformed)?,
                understood: rule.up_to(8).is_some(),
                expressions: expressions.into(),
            });
            Ok(())
        })?;
        Ok(catalog)
    }

    /// Notes what a rule does beyond its own chain, which may be one that no transit passes.
    fn note_reach(&mut self, chain: &Name, expressions: &[u8]) {
        for item in list(expressions).into_iter().flatten() {
            let Some((name, data)) = expression(&item) else {
                continue;
            };
            let family = match (name, data.name(1).unwrap_or_default()) {
                (b"dynset", set) => {
                    if let Some(set) = self.sets.get_mut(&chain.sibling(set)) {
                        set.dynamic = true;
                    }
                    continue;
                }
                (b"nat", _) => data.u32(2).map_or(0, |family| family as u8),
                (b"ct" | b"masq" | b"redir", _)
                | (b"match", b"conntrack" | b"state" | b"connmark")
                | (b"target", b"SNAT" | b"DNAT" | b"MASQUERADE" | b"REDIRECT" | b"NETMAP") => {
                    chain.family
                }
                _ => continue,
            };
            for served in Family::BOTH {
                self.tracks[served] |= serves(family, served);
            }
        }
    }
}

impl ListedChain {
    fn new(chain: &Record<'_>, table_flags: Option<u32>) -> Option<Self> {
        let mut understood = table_flags.is_some_and(|flags| flags & !TABLE_FLAGS == 0)
            && chain.up_to(12).is_some()
            && chain.flags(10)? & !CHAIN_FLAGS == 0;
        let mut base = None;
        if let Some(hook) = chain.nested(4) {
            let (kind, policy) = (chain.name(7)?, chain.u32(5)?);
            understood &= matches!(kind, b"filter" | b"nat") && policy <= 1;
            understood &= hook.up_to(2).is_some();
            base = Some(Base {
                hook: hook.u32(1)?,
                priority: hook.u32(2)?.cast_signed(),
                nat: kind == b"nat",
                accepts: policy == 1,
                owned: table_flags
                    .is_some_and(|flags| flags & (TABLE_OWNER | TABLE_PERSIST) == TABLE_OWNER),
            });
        }
        Some(Self {
            base: base.filter(|_| table_flags.is_none_or(|flags| flags & TABLE_DORMANT == 0)),
            understood,
            rules: Vec::new(),
        })
    }
}

impl ListedSet {
    fn new(set: &Record<'_>) -> Option<Self> {
        let length = |kind| set.size(kind).filter(|len| (1..=VALUE_LEN).contains(len));
        let flags = (set.up_to(20)?.flags(3)).filter(|flags| flags & !SET_FLAGS == 0)?;
        let description = Record::new(set.bytes(9).unwrap_or_default());
        let fields = list(description.up_to(2)?.bytes(2).unwrap_or_default())?;
        Some(Self {
            key_len: length(5)?,
            holds: match set.u32(6) {
                None => Holds::Nothing,
                Some(DATA_VERDICT) => Holds::Verdicts,
                Some(_) => Holds::Bytes(length(7)?),
            },
            intervals: flags & SET_INTERVAL != 0,
            fields: (fields.map(|field| field.up_to(1)?.size(1))).collect::<Option<_>>()?,
            expires: flags & SET_TIMEOUT != 0,
            dynamic: flags & SET_EVAL != 0,
        })
    }
}
