//! Finds a family of generic netlink by its name.

use std::collections::HashMap;

use netlink_packet_generic::GenlMessage;
use netlink_packet_generic::ctrl::nlas::{GenlCtrlAttrs, McastGrpAttrs};
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};

use super::{Error, Socket};

#[derive(Debug, Default)]
pub struct GenericFamily {
    /// The kind of its messages.
    pub id: u16,
    /// Its multicast groups, by name.
    pub groups: HashMap<String, u32>,
}

impl GenericFamily {
    /// The size of `struct genlmsghdr`.
    pub const HEADER_LEN: usize = 4;
}

impl Socket {
    pub fn generic_family(&mut self, name: &str) -> Result<GenericFamily, Error> {
        let mut request = GenlMessage::from_payload(GenlCtrl {
            cmd: GenlCtrlCmd::GetFamily,
            nlas: vec![GenlCtrlAttrs::FamilyName(name.to_owned())],
        });
        request.finalize();
        let mut family = GenericFamily::default();
        self.get(&request, |reply| {
            for attribute in reply.attributes(GenericFamily::HEADER_LEN).decode() {
                match attribute {
                    Some(GenlCtrlAttrs::FamilyId(id)) => family.id = id,
                    Some(GenlCtrlAttrs::McastGroups(groups)) => {
                        family.groups = groups.into_iter().filter_map(group).collect();
                    }
                    _ => {}
                }
            }
            Some(())
        })?;
        Ok(family)
    }
}

fn group(attributes: Vec<McastGrpAttrs>) -> Option<(String, u32)> {
    let (mut name, mut id) = (None, None);
    for attribute in attributes {
        match attribute {
            McastGrpAttrs::Name(text) => name = Some(text),
            McastGrpAttrs::Id(number) => id = Some(number),
        }
    }
    name.zip(id)
}
