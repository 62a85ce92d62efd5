//! The rule set as a whole.

use linux::netlink::Error;
use linux::{Family, PerFamily};

use crate::judge::judge;
use crate::judgement::{Cause, Judgement, Obstacle};
use crate::known::Known;
use crate::program::Program;
use crate::read::{Dump, Failure, read};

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
