//! Keeps one family's trie in step with the mirror.

use std::collections::BTreeSet;
use std::net::IpAddr;

use fib::{Compiler, TooLarge, V4, V6};
use forward::Reason;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::hops::{is_local, leaf_for_list, leaf_for_reason};
use linux::Family;
use mirror::{Changed, Table};

/// The addresses that Linux takes for the router's own.
#[derive(Default, PartialEq, Eq)]
pub struct Own {
    pub addresses: Vec<IpAddr>,
    /// There are whole prefixes of them besides.
    pub ranges: bool,
}

pub struct Prefixes {
    family: Family,
    v4: Compiler<V4>,
    v6: Compiler<V6>,
    /// Destinations that a guard claims for Linux, whatever their routes.
    claims: JointPrefixMap<IpNet, Reason>,
    /// The prefixes of the main table that are delivered locally.
    local_in_main: BTreeSet<IpNet>,
    /// The trie differs from the one last compiled.
    changed: bool,
    touched: Vec<IpNet>,
}

impl Prefixes {
    pub fn new(family: Family) -> Self {
        let (v4, v6, claims, local_in_main) = Default::default();
        Self {
            family,
            v4,
            v6,
            claims,
            local_in_main,
            changed: false,
            touched: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// The prefixes that may have changed, the first reading of the table aside.
    pub fn take_touched(&mut self) -> Vec<IpNet> {
        std::mem::take(&mut self.touched)
    }

    pub fn compile(&mut self) -> Result<&[u8], TooLarge> {
        self.changed = false;
        match self.family {
            Family::V4 => self.v4.compile(),
            Family::V6 => self.v6.compile(),
        }
    }

    /// The hop index of exactly this prefix.
    pub fn leaf(&self, prefix: IpNet) -> Option<u16> {
        match prefix {
            IpNet::V4(prefix) => self.v4.get(prefix),
            IpNet::V6(prefix) => self.v6.get(prefix),
        }
    }

    pub fn longest_match(&self, address: IpAddr) -> Option<IpNet> {
        std::iter::successors(Some(IpNet::from(address)), IpNet::supernet)
            .find(|&prefix| self.leaf(prefix).is_some())
    }

    /// The first `count` prefixes after a given one.
    pub fn following(&self, table: &Table, after: Option<IpNet>, count: usize) -> Vec<IpNet> {
        let (start, inclusive) = (after.unwrap_or_default(), after.is_none());
        let routed = [table.main(), table.local()]
            .map(|prefixes| prefixes.iter_from(&start, inclusive).take(count));
        let mut prefixes: Vec<_> = routed
            .into_iter()
            .flatten()
            .map(|(prefix, _)| prefix)
            .collect();
        prefixes.extend(
            self.claims
                .iter_from(&start, inclusive)
                .take(count)
                .map(|(prefix, _)| prefix),
        );
        prefixes.sort_unstable();
        prefixes.truncate(count);
        prefixes
    }

    pub fn follow(&mut self, table: &Table, changed: &Changed) {
        if changed.everything {
            for prefix in table.main().keys().chain(table.local().keys()) {
                self.compile_one(table, prefix);
            }
        }
        for &prefix in changed.of(mirror::TableId::MAIN) {
            self.update(table, prefix);
        }
        for &prefix in changed.of(mirror::TableId::LOCAL) {
            self.update_within(table, prefix);
        }
    }

    pub fn claim(&mut self, table: &Table, claims: JointPrefixMap<IpNet, Reason>) {
        let differing = self
            .claims
            .union(&claims)
            .filter(|pair| pair.both().is_none_or(|(_, a, b)| a != b));
        let differing: Vec<IpNet> = differing.map(|pair| pair.into_prefix()).collect();
        self.claims = claims;
        for prefix in differing {
            self.update_within(table, prefix);
        }
    }

    pub fn own(&self, table: &Table) -> Own {
        // With a policy rule, Linux may find a source to be local in another table.
        let ranges = self
            .claims
            .values()
            .any(|&reason| reason == Reason::PolicyRouting);
        let mut own = Own {
            addresses: Vec::new(),
            ranges,
        };
        for prefix in table
            .local()
            .keys()
            .chain(self.local_in_main.iter().copied())
        {
            let address = prefix.addr();
            if prefix.prefix_len() == prefix.max_prefix_len() {
                own.addresses.push(address);
            } else {
                // The fast path never forwards from these.
                let special = address.is_loopback() || address.is_multicast();
                own.ranges |= !special || prefix.prefix_len() < 8;
            }
        }
        own
    }

    fn update_within(&mut self, table: &Table, outer: IpNet) {
        let claimed: Vec<IpNet> = self
            .claims
            .children(&outer)
            .map(|(prefix, _)| prefix)
            .collect();
        let routed = table.main().children(&outer).map(|(prefix, _)| prefix);
        for prefix in routed.chain(claimed).chain([outer]) {
            self.update(table, prefix);
        }
    }

    fn update(&mut self, table: &Table, prefix: IpNet) {
        self.touched.push(prefix);
        self.compile_one(table, prefix);
    }

    fn compile_one(&mut self, table: &Table, prefix: IpNet) {
        let list = table.main().get(&prefix).copied();
        if list.is_some_and(|id| table.pool().get(id).iter().any(is_local)) {
            self.local_in_main.insert(prefix);
        } else {
            self.local_in_main.remove(&prefix);
        }
        let exists = list.is_some()
            || table.local().contains_key(&prefix)
            || self.claims.contains_key(&prefix);
        // Linux asks the local table first, so a route there hides longer prefixes too. (IPv4
        // without policy rules merges the tables, but then Linux still gets these packets right.)
        let leaf = if !exists {
            None
        } else if table.local().is_covered(&prefix) {
            Some(leaf_for_reason(Reason::Local))
        } else if let Some((_, &reason)) = self.claims.get_spm(&prefix) {
            Some(leaf_for_reason(reason))
        } else {
            list.map(leaf_for_list)
        };
        let before = match (prefix, leaf) {
            (IpNet::V4(prefix), Some(leaf)) => self.v4.insert(prefix, leaf),
            (IpNet::V6(prefix), Some(leaf)) => self.v6.insert(prefix, leaf),
            (IpNet::V4(prefix), None) => self.v4.remove(prefix),
            (IpNet::V6(prefix), None) => self.v6.remove(prefix),
        };
        self.changed |= before != leaf;
    }
}
