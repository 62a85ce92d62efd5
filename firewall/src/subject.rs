//! What a message of nftables' news is about.

use linux::netlink::Message;

use crate::rule_set::RuleSet;

const NFT_MSG_NEWSETELEM: u8 = 12;
const NFT_MSG_DELSETELEM: u8 = 14;
const NFT_MSG_NEWGEN: u8 = 15;
const NFT_MSG_DESTROYSETELEM: u8 = 30;
const NFTA_SET_ELEM_LIST_TABLE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
/// `struct nfgenmsg`.
const HEADER_LENGTH: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// The elements of a set, by its table's name and its own.
    Elements([Box<[u8]>; 2]),
    Anything,
}

impl Subject {
    /// `None` for the message that only ends a transaction.
    pub fn of(message: Message<'_>) -> Option<Self> {
        let name = |kind| {
            let name = message.attributes(HEADER_LENGTH).get(kind)?.value;
            name.strip_suffix(&[0]).map(Box::from)
        };
        let elements = || {
            let table = name(NFTA_SET_ELEM_LIST_TABLE)?;
            Some(Self::Elements([table, name(NFTA_SET_ELEM_LIST_SET)?]))
        };
        match message.kind.to_be_bytes()[1] {
            NFT_MSG_NEWGEN => None,
            NFT_MSG_NEWSETELEM | NFT_MSG_DELSETELEM | NFT_MSG_DESTROYSETELEM => {
                elements().or(Some(Self::Anything))
            }
            _ => Some(Self::Anything),
        }
    }
}

impl RuleSet {
    /// Whether such a change may have made the kernel's rule set differ from this one.
    pub fn is_concerned_by(&self, subject: &Subject) -> bool {
        match (&self.0, subject) {
            (Ok(programs), Subject::Elements(name)) => {
                programs.0.iter().any(|it| it.set_names.contains(name))
            }
            _ => true,
        }
    }
}
