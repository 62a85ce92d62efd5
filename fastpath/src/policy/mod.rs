//! Policy routing rules and VRFs, worked out ahead of the packets.
//!
//! Once a packet's VRF, interface, mark and source are given, what is left of the rules reads only the destination.
//! That is a [`Search`], whose tables merge into one trie. A [`Plan`] has the search for every kind of packet.

mod bearers;
mod plan;
mod search;

use std::rc::Rc;

use forward::Reason;
use forward::layout::Policy;
use linux::{Family, PerFamily, sysctl};
use mirror::State;

use self::bearers::Bearers;
use self::plan::{Ingress, Premises};
pub use self::plan::{Marks, Plan, is_usual};
pub use self::search::{Deed, Match, Search, Step};
use crate::candidate::Candidate;
use crate::guards::{Device, Finding, Scope};
use crate::report::Handoff;

#[derive(Default)]
pub struct Planner {
    bearers: Bearers,
    plans: PerFamily<Rc<Plan>>,
}

impl Planner {
    pub fn plan(&self, family: Family) -> &Rc<Plan> {
        &self.plans[family]
    }

    /// Plans afresh where that is due. Returns words for the packets that the plans leave to Linux one by one, and
    /// adds to `findings` what they leave wholesale.
    pub fn review(
        &mut self,
        state: &State,
        candidates: &[Candidate<'_>],
        marks: PerFamily<Marks>,
        findings: &mut Vec<Finding>,
    ) -> Vec<Handoff> {
        self.bearers.observe(state);
        let ingresses = Vec::from_iter(candidates.iter().map(|it| {
            let ifindex = it.interface.link.index;
            let vrf = state.vrf_of(ifindex).map(|vrf| (vrf.link.index, vrf.table));
            Ingress { ifindex, vrf }
        }));
        findings.extend(ingresses.iter().filter_map(|it| vrf_is_down(state, it)));
        let mut handoffs = Vec::new();
        for family in Family::BOTH {
            let rules = state.rules[family].iter();
            let premises = Premises {
                family,
                rules: rules
                    .map(|it| (it.clone(), self.bearers.of(it, state)))
                    .collect(),
                ingresses: ingresses.clone(),
                marks: marks[family],
            };
            if self.plans[family].premises.as_ref() != Some(&premises) {
                self.plans[family] = Rc::new(Plan::new(premises));
            }
            findings.extend(self.plans[family].findings.iter().cloned());
            handoffs.extend(self.plans[family].handoffs.iter().cloned());
        }
        handoffs
    }

    /// The flags of [`Policy`] for what arrives there.
    pub fn flags(&self, candidate: &Candidate<'_>, family: Family) -> u8 {
        let (link, plan) = (&candidate.interface.link, &self.plans[family]);
        let validates_mark = family == Family::V4
            && !plan.mark_tests.is_empty()
            && (["all", &link.name].iter()).any(|it| sysctl::is_on(family, it, "src_valid_mark"));
        (u8::from(plan.has_rules) * Policy::HAS_RULES)
            | (u8::from(validates_mark) * Policy::VALIDATES_MARK)
            | (u8::from(plan.apart.contains(&link.index)) * Policy::ROUTED_APART)
    }
}

/// The bits of a packet's mark that some rule of the family reads.
pub fn routing_marks(state: &State, family: Family) -> u32 {
    let rules = state.rules[family].iter();
    rules.fold(0, |bits, rule| bits | rule.mark_mask)
}

fn vrf_is_down(state: &State, ingress: &Ingress) -> Option<Finding> {
    let vrf = state.link(ingress.vrf?.0).filter(|it| !it.is_up())?;
    Some(Finding {
        reason: Reason::Enslaved,
        family: None,
        scope: Scope::Crossing(Device::Index(ingress.ifindex)),
        cause: format!("its VRF {} is down", vrf.name),
        remedy: format!("ip link set dev {} up", linux::shell::quoted(&vrf.name)),
    })
}
