//! Finds modules of one crate that import each other in a circle.
//!
//! A parent and its descendants may use each other. Any other use counts between the two siblings
//! that hold its ends. A method call names no module, so it is not seen.

mod modules;
mod resolve;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::metadata::Package;
use modules::{Id, Module};

/// For each module that uses a sibling, the first place where it does.
type Uses = BTreeMap<(Id, Id), String>;

pub fn check(checkout: &Path, packages: &[Package]) -> Result<()> {
    let mut circles = Vec::new();
    for target in packages.iter().flat_map(|package| &package.targets) {
        let root = target.src_path.strip_prefix(checkout)?;
        let read = |file: &Path| fs::read_to_string(checkout.join(file)).ok();
        circles.extend(find(&modules::load(root, &read)?));
    }
    ensure!(
        circles.is_empty(),
        "these modules import each other in a circle; move what they share below them:\n{}",
        circles.join("\n")
    );
    Ok(())
}

/// Describes each group of siblings that all reach each other, with the uses that tie it.
fn find(modules: &[Module]) -> Vec<String> {
    let uses = uses_between_siblings(modules);
    let reach: Vec<_> = (0..modules.len()).map(|id| reached(&uses, id)).collect();
    let group_of = |id: Id| {
        let members = reach[id]
            .iter()
            .filter(|&&other| reach[other].contains(&id));
        Vec::from_iter(members.copied())
    };
    let groups: BTreeSet<_> = (0..modules.len()).map(group_of).collect();
    let describe = |group: &Vec<Id>| {
        let name = |id: &Id| modules[*id].name.as_str();
        let names = Vec::from_iter(group.iter().map(name)).join(", ");
        let ties = (uses.iter())
            .filter(|((from, to), _)| group.contains(from) && group.contains(to))
            .map(|((from, to), place)| format!("\n  {} uses {} at {place}", name(from), name(to)));
        let root = modules[0].file.display();
        format!("{root}: {names}{}", String::from_iter(ties))
    };
    let circles = groups.iter().filter(|group| !group.is_empty());
    circles.map(describe).collect()
}

fn uses_between_siblings(modules: &[Module]) -> Uses {
    let from_root = |id: Id| {
        let mut line = Vec::from_iter(std::iter::successors(Some(id), |&id| modules[id].parent));
        line.reverse();
        line
    };
    let mut uses = Uses::new();
    for (id, module) in modules.iter().enumerate() {
        for mention in &module.mentions {
            for used in resolve::dependencies(modules, id, &mention.path) {
                let mut levels = std::iter::zip(from_root(id), from_root(used));
                if let Some(siblings) = levels.find(|(one, other)| one != other) {
                    let (file, path) = (module.file.display(), mention.path.join("::"));
                    (uses.entry(siblings)).or_insert(format!("{file}:{} ({path})", mention.line));
                }
            }
        }
    }
    uses
}

/// What a module uses, directly or not. That includes itself only if it is in a circle.
fn reached(uses: &Uses, start: Id) -> BTreeSet<Id> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(id) = pending.pop() {
        let used = uses.range((id, 0)..=(id, Id::MAX)).map(|(&(_, to), _)| to);
        pending.extend(used.filter(|&to| reached.insert(to)));
    }
    reached
}
