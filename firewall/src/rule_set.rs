//! The chains that forwarded packets pass.

use linux::Family;

use crate::judgement::{Cause, Judgement, Obstacle};
use crate::known::Known;

/// Two are equal if they differ only in what no forwarded packet can reach.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RuleSet {
    unread: bool,
}

impl RuleSet {
    /// One whose rules have not been read.
    pub fn unread() -> Self {
        Self { unread: true }
    }

    pub fn judge(&self, _: &Known) -> Judgement {
        match self.unread {
            false => Judgement::Accept { mark: 0 },
            true => Judgement::Unknown(Obstacle {
                place: None,
                cause: Cause::NotUnderstood("rules".into()),
            }),
        }
    }

    /// Whether a judgement may turn on [`Known::reverse_path`].
    pub fn reads_reverse_path(&self, _: Family) -> bool {
        self.unread
    }
}
