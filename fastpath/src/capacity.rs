//! The routes that a snapshot has no room for, or that lie beyond the XDP program's reach in it.

use dataplane::Maps;
use forward::Reason;
use forward::layout::{Hop, HopKind, MAX_MULTIPATH, PAGE};
use linux::Family;
use mirror::State;

use crate::hops::MOST_LISTS;
use crate::passage::Gate;
use crate::report::{Extent, Handoff};

/// The XDP program's `find_member` looks only in a snapshot's first page. A worker looks anywhere.
pub fn is_beyond_the_program(hop: &Hop) -> bool {
    const HOPS_IN_A_PAGE: usize = (PAGE - Hop::TABLE_OFFSET) / size_of::<Hop>();
    hop.kind == HopKind::MULTIPATH && hop.target as usize > HOPS_IN_A_PAGE - MAX_MULTIPATH
}

/// Words for the limits that the family's routes, which have these hops, have passed.
pub fn handoffs(maps: &Maps, state: &State, family: Family, hops: &[Hop]) -> Vec<Handoff> {
    let mut slots = std::iter::once_with(|| maps.served_interfaces()).flatten();
    let program_forwards = || slots.any(|(_, slot)| Gate::of(maps, slot).is_without_workers());
    let lists = state.tables[family].pool().lists();
    passed(
        family,
        lists.map(|it| !it.is_empty()),
        hops,
        program_forwards,
    )
}

/// `in_use` says of each list's id whether routes have it.
fn passed(
    family: Family,
    in_use: impl Iterator<Item = bool>,
    hops: &[Hop],
    program_forwards: impl FnOnce() -> bool,
) -> Vec<Handoff> {
    let handoff = |reason: Reason, cause: String, remedy: &str| Handoff {
        reason: reason.name().to_owned(),
        interface: None,
        member: None,
        family: Some(family.name().to_owned()),
        cause,
        remedy: remedy.to_owned(),
        extent: Extent::Some,
    };
    let mut found = Vec::new();
    if in_use.skip(MOST_LISTS).any(|is_used| is_used) {
        found.push(handoff(
            Reason::UnsupportedRoute,
            format!(
                "some routes came when the fast path had its limit of {MOST_LISTS} distinct routes"
            ),
            "let more prefixes share their next hops and attributes, then run `ripwire restart`",
        ));
    }
    if hops.iter().any(is_beyond_the_program) && program_forwards() {
        found.push(handoff(
            Reason::Multipath,
            "the routes with several paths have more next hops in all than the `xdp` engine has room for".to_owned(),
            r#"use fewer different groups of paths, or set `engine = "afxdp"` under [dataplane]"#,
        ));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reasons(lists: usize, first_member: u32, program_forwards: bool) -> Vec<String> {
        // The ids of routes that have gone do not count.
        let in_use = (0..70_000).map(|id| id < lists);
        let hops = [Hop::unserved(u32::MAX), Hop::multipath(first_member, 2)];
        let found = passed(Family::V4, in_use, &hops, || program_forwards);
        found.into_iter().map(|it| it.reason).collect()
    }

    #[test]
    fn each_limit_is_reported_once_it_is_passed() {
        assert!(reasons(65_527, 262_000, true).is_empty());
        assert_eq!(reasons(65_528, 262_000, true), ["unsupported_route"]);
        assert_eq!(reasons(9_000, 262_144, true), ["multipath"]);
        assert!(reasons(9_000, 262_144, false).is_empty());
    }
}
