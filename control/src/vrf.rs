//! Which VRF a link is in.

use linux::netlink::Link;
use mirror::{Interface, TableId};

/// What users call the links and the routes that are in no VRF. Linux gives no link this name.
pub const DEFAULT: &str = "default";

/// A VRF other than the default one. Devices that share a table are one VRF, named by the first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vrf {
    pub table: TableId,
    pub name: String,
    /// The device's.
    pub index: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("there is no VRF {0:?}; `ip vrf show` lists them")]
pub struct NoSuchVrf(String);

impl Vrf {
    pub fn with_table(table: TableId, links: &[Interface]) -> Option<Self> {
        let mut devices = links.iter().filter_map(|it| mirror::Vrf::of(&it.link));
        let device = devices
            .find(|it| table != TableId::MAIN && it.table == table)?
            .link;
        Some(Self {
            table,
            name: device.name.clone(),
            index: device.index,
        })
    }

    /// The VRF that a request names, or else that of the interface that it names.
    pub fn meant(
        name: Option<&str>,
        interface: Option<&str>,
        links: &[Interface],
    ) -> Result<Option<Self>, NoSuchVrf> {
        let named = |name| links.iter().map(|it| &it.link).find(|it| it.name == name);
        let link = match name {
            Some(DEFAULT) => None,
            Some(name) => {
                let device = named(name).filter(|it| mirror::Vrf::of(it).is_some());
                Some(device.ok_or_else(|| NoSuchVrf(name.to_owned()))?)
            }
            None => interface.and_then(named),
        };
        Ok(link.and_then(|link| Self::with_table(table_of(link), links)))
    }
}

/// The table that routes what arrives on a link.
pub fn table_of(link: &Link) -> TableId {
    link.vrf_table.map_or(TableId::MAIN, TableId)
}

/// Whether the link is a port of a VRF device that is down, and so carries nothing.
pub fn is_cut_off(link: &Link, links: &[Interface]) -> bool {
    let is_down = |it: &Interface| Some(it.link.index) == link.master && !it.link.is_up();
    link.vrf_table.is_some() && links.iter().any(is_down)
}

/// The links of one table's VRF, with its devices.
pub fn members(table: TableId, links: &[Interface]) -> Vec<Interface> {
    let members = links.iter().filter(|it| table_of(&it.link) == table);
    members.cloned().collect()
}
