//! The rule set as a whole.

use linux::netlink::Error;
use linux::{Family, PerFamily};

use crate::judge::{judge, routing_mark};
use crate::judgement::{Cause, Judgement, Obstacle};
use crate::known::Known;
use crate::program::{Chain, Program, TableName};
use crate::read::{Dump, Failure, read, tables};
use crate::rule::Verdict;

/// Two are equal if they differ only in what no forwarded packet can reach.
#[derive(Debug, PartialEq, Eq)]
pub struct RuleSet(pub(crate) Result<PerFamily<Program>, Cause>);

impl Default for RuleSet {
    fn default() -> Self {
        Self(Ok(PerFamily::default()))
    }
}

impl RuleSet {
    /// Reads it through `dump`, whose answers must all be of one generation.
    ///
    /// It fails if `dump` does, and with [`Error::Interrupted`] if a set does not hold still. What
    /// is too large or not understood shows in the judgements.
    pub fn read(dump: &mut Dump<'_>) -> Result<Self, Error> {
        match read(dump) {
            Ok(programs) => Ok(Self(Ok(programs))),
            Err(Failure::Refused(cause)) => Ok(Self(Err(cause))),
            Err(Failure::Netlink(error)) => Err(error),
        }
    }

    pub fn judge(&self, known: &Known) -> Judgement {
        match &self.0 {
            Ok(programs) => judge(&programs[known.family], known),
            Err(cause) => Judgement::Unknown(Obstacle {
                place: None,
                cause: cause.clone(),
            }),
        }
    }

    /// What policy rules read of the packets' mark, if that is certain. Their egress has no bearing on it.
    pub fn routing_mark(&self, known: &Known) -> Option<u32> {
        routing_mark(&self.0.as_ref().ok()?[known.family], known)
    }

    /// Whether the family's transit may have a mark when it is routed.
    pub fn marks_before_routing(&self, family: Family) -> bool {
        (self.0.as_ref()).is_ok_and(|programs| programs[family].marks_before_routing())
    }

    /// Whether the family's transit meets a rule or a policy that does something. False if that is not known.
    pub fn acts_on(&self, family: Family) -> bool {
        let acts = |chain: &Chain| !chain.rules.is_empty() || chain.policy != Verdict::Accept;
        (self.0.as_ref()).is_ok_and(|programs| programs[family].chains.iter().any(acts))
    }

    /// Whether some of it goes with the process that made it. The kernel sends no word of that.
    pub fn is_owned(&self) -> bool {
        self.owned_tables().next().is_some()
    }

    /// Whether that may have happened.
    pub fn has_lost_a_table(&self, dump: &mut Dump<'_>) -> bool {
        self.is_owned()
            && !tables(dump).is_ok_and(|left| self.owned_tables().all(|it| left.contains(it)))
    }

    fn owned_tables(&self) -> impl Iterator<Item = &TableName> {
        let programs = self.0.iter().flat_map(|programs| &programs.0);
        programs.flat_map(|program| &program.owned_tables)
    }

    /// Whether a judgement may turn on a connection's mark.
    pub fn reads_connection_mark(&self) -> bool {
        let mut programs = self.0.iter().flat_map(|programs| &programs.0);
        programs.any(|program| program.reads_connection_mark)
    }

    /// Whether a judgement may turn on [`Known::reverse_path`].
    pub fn reads_reverse_path(&self, family: Family) -> bool {
        (self.0.as_ref()).is_ok_and(|programs| programs[family].reads_reverse_path)
    }
}
