//! Compiles netlink's dumps into a program for each family.
//!
//! It starts from the base chains, so that only what forwarded packets can reach is compiled, and
//! only those sets are read.

mod catalog;
mod draft;
mod elements;
mod expressions;
mod kernel;
mod record;
mod registers;
mod xtables;

use std::collections::BTreeMap;

use linux::{Family, PerFamily};

pub use catalog::tables;
pub use kernel::{Dump, Failure};

use crate::judgement::{Cause, Place};
use crate::limits;
use crate::program::{At, Chain, Hook, Point, Program, Stage, Translation};
use crate::program::{DESTINATION_NAT, SOURCE_NAT};
use crate::rule::{ChainId, Rule, Step, Verdict};
use crate::set::Set;
use catalog::{Catalog, Holds, Name, serves};
use expressions::{Table, compile};
use kernel::{Allowance, IP, IP6};
use record::NamedVerdict;

pub fn read(dump: &mut Dump<'_>) -> Result<PerFamily<Program>, Failure> {
    let catalog = Catalog::read(dump)?;
    let mut programs = PerFamily::<Program>::default();
    let mut elements = Allowance::new(limits::ELEMENTS, "elements in sets");
    for family in Family::BOTH {
        let mut linker = Linker {
            dump,
            catalog: &catalog,
            elements: &mut elements,
            program: &mut programs[family],
            chains: Vec::new(),
            chain_ids: BTreeMap::new(),
            sets: BTreeMap::new(),
            current: 0,
            failure: None,
        };
        linker.find_stages(family);
        while linker.current < linker.chains.len() {
            linker.compile_chain(family)?;
            linker.current += 1;
        }
    }
    Ok(programs)
}

struct Linker<'a, 'b> {
    dump: &'a mut Dump<'b>,
    catalog: &'a Catalog,
    elements: &'a mut Allowance,
    program: &'a mut Program,
    /// Those met so far. The ones from `current` on are yet to be compiled.
    chains: Vec<&'a Name>,
    chain_ids: BTreeMap<&'a Name, ChainId>,
    sets: BTreeMap<(Name, Vec<usize>), Option<usize>>,
    current: ChainId,
    failure: Option<Failure>,
}

impl<'a> Linker<'a, '_> {
    fn find_stages(&mut self, family: Family) {
        let (mut filters, mut translators) = (BTreeMap::new(), BTreeMap::new());
        for (name, chain) in &self.catalog.chains {
            let Some(base) = chain.base.filter(|_| serves(name.family, family)) else {
                continue;
            };
            self.program.translates |= base.nat && self.catalog.tracks[family];
            let (stages, point) = match (base.hook, base.nat) {
                (0, true) => (&mut translators, DESTINATION_NAT),
                (4, true) => (&mut translators, SOURCE_NAT),
                (0, _) => (&mut filters, Point(Hook::Prerouting, base.priority)),
                (2, _) => (&mut filters, Point(Hook::Forward, base.priority)),
                (4, _) => (&mut filters, Point(Hook::Postrouting, base.priority)),
                _ => continue,
            };
            if base.owned {
                (self.program.owned_tables).insert((name.family, name.table.clone()));
            }
            let id = self.chain_id(name);
            stages.entry(point).or_insert_with(Vec::new).push(id);
        }
        let stage = |nat, point, chains| Stage { point, nat, chains };
        let stages = &mut self.program.stages;
        let mut after = Vec::new();
        if !translators.is_empty() {
            self.program.stateful = true;
            // Replies are translated back at the other point, whether or not it has a chain.
            for point in [DESTINATION_NAT, SOURCE_NAT] {
                let chains = translators.remove(&point).unwrap_or_default();
                // A filter at the same priority may run before or after.
                if filters.contains_key(&point) {
                    after.push(stage(true, point, chains.clone()));
                }
                stages.push(stage(true, point, chains));
            }
        }
        stages.extend((filters.into_iter()).map(|(point, chains)| stage(false, point, chains)));
        stages.extend(after);
        stages.sort_by_key(|stage| stage.point);
    }

    fn chain_id(&mut self, name: &'a Name) -> ChainId {
        *self.chain_ids.entry(name).or_insert_with(|| {
            self.chains.push(name);
            self.chains.len() - 1
        })
    }

    fn compile_chain(&mut self, family: Family) -> Result<(), Failure> {
        let name = self.chains[self.current];
        let listed = &self.catalog.chains[name];
        let mut rules = Vec::new();
        let not_understood = |handle, what: &str| Rule {
            handle,
            steps: Box::new([Step::Stop(Cause::NotUnderstood(what.into()))]),
        };
        if !listed.understood {
            self.program.stateful = true;
            rules.push(not_understood(None, "chain"));
        }
        for rule in &listed.rules {
            let handle = Some(rule.handle);
            if !rule.understood {
                self.program.stateful = true;
                rules.push(not_understood(handle, "rule"));
            }
            let draft = compile(&rule.expressions, family, self);
            self.failure.take().map_or(Ok(()), Err)?;
            let only_matches = (draft.steps.iter()).all(|step| matches!(step, Step::Match(_)));
            if only_matches {
                continue;
            }
            self.program.stateful |= draft.stateful;
            self.program.reads_reverse_path |= draft.reads_reverse_path;
            self.program.reads_connection_mark |= draft.reads_connection_mark;
            let at = At {
                chain: self.current,
                handle,
            };
            let translations = draft.translations.into_iter();
            (self.program.translations).extend(translations.map(|(field, replies)| Translation {
                at,
                field,
                replies,
            }));
            rules.push(Rule {
                handle,
                steps: draft.steps.into(),
            });
        }
        let text = |bytes| String::from_utf8_lossy(bytes).into();
        self.program.chains.push(Chain {
            place: Place {
                family: match name.family {
                    IP => "ip",
                    IP6 => "ip6",
                    _ => "inet",
                },
                table: text(&name.table),
                chain: text(&name.name),
                handle: None,
            },
            rules,
            policy: match listed.base.is_none_or(|base| base.accepts) {
                true => Verdict::Accept,
                false => Verdict::Drop,
            },
        });
        Ok(())
    }

    fn read_set(&mut self, name: &Name, parts: &[usize]) -> Result<Option<Set>, Failure> {
        let Some(listed) = self.catalog.sets.get(name) else {
            return Ok(None);
        };
        (self.program.set_names).insert([name.table.clone(), name.name.clone()]);
        let Some(elements) = elements::read(self.dump, name, listed, self.elements)? else {
            return Ok(None);
        };
        self.elements.take(elements.len())?;
        let resolve = |verdict: &NamedVerdict| self.verdict(verdict);
        Ok(elements::index(&elements, listed, parts, resolve))
    }
}

impl Table for Linker<'_, '_> {
    fn verdict(&mut self, verdict: &NamedVerdict) -> Option<Verdict> {
        let mut chain = || {
            let name = self.chains[self.current].sibling(verdict.chain.as_ref()?);
            let (name, _) = self.catalog.chains.get_key_value(&name)?;
            Some(self.chain_id(name))
        };
        Some(match verdict.code {
            0 => Verdict::Drop,
            1 => Verdict::Accept,
            -1 => Verdict::Continue,
            -2 => Verdict::Break,
            -3 => Verdict::Jump(chain()?),
            -4 => Verdict::Goto(chain()?),
            -5 => Verdict::Return,
            _ => return None,
        })
    }

    fn describe(&self, set: &[u8]) -> Option<(usize, Holds, bool)> {
        let set = (self.catalog.sets).get(&self.chains[self.current].sibling(set))?;
        Some((set.key_len, set.holds, set.dynamic))
    }

    fn index(&mut self, set: &[u8], parts: &[usize]) -> Option<usize> {
        let key = (self.chains[self.current].sibling(set), parts.to_vec());
        if let Some(&position) = self.sets.get(&key) {
            return position;
        }
        let set = self.read_set(&key.0, parts).unwrap_or_else(|failure| {
            self.failure.get_or_insert(failure);
            None
        });
        let position = set.is_some().then_some(self.program.sets.len());
        self.program.sets.extend(set);
        self.sets.insert(key, position);
        position
    }

    fn set(&self, position: usize) -> &Set {
        &self.program.sets[position]
    }
}
