//! Reads the elements of a set, and makes boxes of them.

use std::collections::HashMap;

use linux::netlink::Error;

use super::catalog::{Holds, ListedSet, Name};
use super::kernel::{Allowance, Dump, Failure, Object};
use super::record::{NamedVerdict, Record, expression, list};
use crate::bits::{number, ones};
use crate::known::Span;
use crate::rule::Verdict;
use crate::set::{Data, Entry, Set};

const INTERVAL_END: u32 = 1;
const CATCH_ALL: u32 = 2;
const ATTEMPTS: usize = 4;

pub struct Element {
    /// Empty for the catch-all.
    key: Box<[u8]>,
    key_end: Option<Box<[u8]>>,
    /// `None` if the key is the first after an interval.
    entry: Option<Entry<NamedVerdict>>,
}

impl Element {
    fn new(element: &Record<'_>, set: &ListedSet) -> Option<Self> {
        let key = |kind| (element.value(kind)).filter(|key| key.len() == set.key_len);
        let flags = element.up_to(11)?.flags(3)?;
        let entry = || {
            let statements = list(element.bytes(11).unwrap_or_default())?;
            let mut statements = statements.chain(element.nested(7));
            Some(Entry {
                data: match set.holds {
                    Holds::Nothing => Data::None,
                    Holds::Bytes(_) => Data::Bytes(element.value(2)?.into()),
                    Holds::Verdicts => Data::Verdict(element.verdict(2)?),
                },
                expires: element.has(5),
                acts: statements.any(|it| !matches!(expression(&it), Some((b"counter", _)))),
            })
        };
        let (first, entry) = match flags {
            0 => (key(1)?, Some(entry()?)),
            INTERVAL_END => (key(1)?, None),
            CATCH_ALL => (&[][..], Some(entry()?)),
            _ => return None,
        };
        Some(Self {
            key: first.into(),
            key_end: match element.has(10) {
                true => Some(key(10)?.into()),
                false => None,
            },
            entry,
        })
    }

    /// Where one interval ends and the next begins, the end comes first.
    fn identity(&self) -> (&[u8], bool, Option<&[u8]>) {
        (&self.key, self.entry.is_some(), self.key_end.as_deref())
    }
}

/// The elements in order, or `None` if one is not understood.
///
/// Linux resumes a long dump by counting, and has no new generation when a hash table grows or an
/// element expires meanwhile. The first shows as a repeated element. The second skips one unseen,
/// so a second dump makes up for it.
pub fn read(
    dump: &mut Dump<'_>,
    name: &Name,
    set: &ListedSet,
    allowance: &mut Allowance,
) -> Result<Option<Vec<Element>>, Failure> {
    let request = (Object::Elements.request(name.family))
        .attribute(1, &[&name.table[..], &[0]].concat())
        .attribute(2, &[&name.name[..], &[0]].concat());
    let in_order = |one: &Element, other: &Element| one.identity().cmp(&other.identity());
    let mut earlier = None;
    for _ in 0..ATTEMPTS {
        let (mut elements, mut understood, mut messages) = (Vec::new(), true, 0);
        Object::Elements.dump(dump, &request, |_, message| {
            let before = elements.len();
            let items = message.up_to(3).and_then(|it| list(it.bytes(3)?));
            understood &= items.is_some();
            for item in items.into_iter().flatten() {
                let element = Element::new(&item, set);
                understood &= element.is_some();
                elements.extend(element);
            }
            messages += usize::from(elements.len() > before);
            match elements.len() > allowance.left() {
                true => allowance.take(elements.len()),
                false => Ok(()),
            }
        })?;
        if !understood {
            return Ok(None);
        }
        elements.sort_unstable_by(in_order);
        if !elements.is_sorted_by(|one, other| in_order(one, other).is_lt()) {
            continue;
        }
        if let Some(earlier) = earlier.take() {
            elements.extend::<Vec<Element>>(earlier);
            elements.sort_by(in_order);
            elements.dedup_by(|one, other| in_order(one, other).is_eq());
        } else if set.expires && messages > 1 {
            earlier = Some(elements);
            continue;
        }
        return Ok(Some(elements));
    }
    Err(Failure::Netlink(Error::Interrupted))
}

/// Indexes the elements for a key with parts of these lengths, each padded to whole registers.
pub fn index(
    elements: &[Element],
    set: &ListedSet,
    parts: &[usize],
    mut resolve: impl FnMut(&NamedVerdict) -> Option<Verdict>,
) -> Option<Set> {
    let concatenated = set.intervals && set.fields.len() > 1;
    let whole = parts == [set.key_len];
    if concatenated && parts != set.fields || set.intervals && !concatenated && !whole {
        return None;
    }
    let (mut boxes, mut entry_of, mut catch_all) = (Vec::new(), Vec::new(), None);
    let (mut entries, mut positions) = (Vec::new(), HashMap::new());
    for (at, element) in elements.iter().enumerate() {
        let Some(entry) = &element.entry else {
            (set.intervals && !concatenated).then_some(())?;
            continue;
        };
        let position = *positions.entry(entry).or_insert(entries.len());
        if position == entries.len() {
            entries.push(Entry {
                data: match &entry.data {
                    Data::None => Data::None,
                    Data::Bytes(bytes) => Data::Bytes(bytes.clone()),
                    Data::Verdict(verdict) => Data::Verdict(resolve(verdict)?),
                },
                expires: entry.expires,
                acts: entry.acts,
            });
        }
        if element.key.is_empty() {
            catch_all = Some(position);
            continue;
        }
        let first = split(&element.key, parts)?;
        let last = match &element.key_end {
            Some(end) if concatenated => split(end, parts)?,
            Some(_) => return None,
            // An interval lasts until the next element of either kind.
            None if set.intervals && !concatenated => vec![match elements.get(at + 1) {
                Some(next) => number(&next.key).checked_sub(1)?,
                None => ones(set.key_len),
            }],
            None => first.clone(),
        };
        for (first, last) in first.into_iter().zip(last) {
            boxes.push((first <= last).then_some(Span::new(first, last))?);
        }
        entry_of.push(position);
    }
    let mut index = Set::new(parts.len(), &boxes, &entry_of, entries);
    (index.catch_all, index.disjoint) = (catch_all, !concatenated);
    Some(index)
}

/// The parts of a key, or `None` if the padding between them is not zero.
fn split(mut key: &[u8], parts: &[usize]) -> Option<Vec<u128>> {
    let part = |&len: &usize| {
        let padded = key.split_off(..len.next_multiple_of(4).min(key.len()))?;
        let (value, padding) = padded.split_at_checked(len)?;
        (number(padding) == 0).then(|| number(value))
    };
    parts.iter().map(part).collect()
}
