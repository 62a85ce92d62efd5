//! What the firewall's evaluator must know of one family's policy rules.

use firewall::Routing;
use linux::Family;
use linux::netlink::Link;
use mirror::{Action, Rule, State, TableId};

use crate::policy::{is_usual, routing_marks};

pub struct Bearing {
    family: Family,
    marks: u32,
    /// The links in an `iif`. `None` if one has an altname, which may have changed hands.
    named: Option<Vec<u32>>,
    hides_all_types: bool,
}

impl Bearing {
    pub fn new(state: &State, family: Family) -> Self {
        let rules = &state.rules[family];
        let links = || state.interfaces.values().map(|it| &it.link);
        let names = (rules.iter()).filter_map(|rule| rule.iif.as_ref().filter(|it| it.attached));
        let named: Option<Vec<_>> = names
            .map(|iif| links().find(|link| link.name == iif.name))
            .collect();
        let is_local =
            |rule: &Rule| rule.action == Action::Lookup(TableId::LOCAL) && is_usual(rule);
        let hides_all_types = match family {
            // It reads the local table, whatever the rules say.
            Family::V4 => !rules.first().is_some_and(is_local),
            // It runs the rules, for a packet from `lo`.
            Family::V6 => named.iter().flatten().any(|link| link.is_loopback()),
        };
        Self {
            family,
            marks: routing_marks(state, family),
            named: named.map(|links| links.iter().map(|link| link.index).collect()),
            hides_all_types,
        }
    }

    pub fn on(&self, link: &Link) -> Routing {
        let is_named = (self.named.as_ref()).is_none_or(|it| it.contains(&link.index));
        Routing {
            marks: self.marks,
            is_named,
            hides_types: self.hides_all_types || is_named && self.family == Family::V6,
        }
    }
}
