//! Each interface's true totals: what Linux has counted, and what the fast path has carried past Linux's counters.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use dataplane::{Error, Maps};
use forward::layout::Volume;
use linux::stack::Links;
use tokio::task::spawn_blocking;

use super::Instance;
use super::link_statistics::{self, Statistics};
use crate::api::Refusal;

pub struct Totals {
    pub name: String,
    pub ifindex: u32,
    pub statistics: Statistics,
}

/// Of the configured interfaces, the devices below them, their macvlans and their VRFs, in order of name.
/// `clear counters` does not change them.
pub async fn totals(instance: &Instance) -> Result<Vec<Totals>, Refusal> {
    let pin_dir = instance.settings().kernel.fast_path.pin_dir.clone();
    let read = spawn_blocking(move || (link_statistics::read(), uncounted(&pin_dir)));
    let (counted, uncounted) = read.await.map_err(Refusal::failed)?;
    let counted = counted
        .map_err(|cause| Refusal::Failed(format!("cannot read the links' statistics: {cause}")))?;
    let uncounted = uncounted.map_err(Refusal::failed)?;
    let total = |(name, ifindex)| {
        let mut statistics: Statistics = *counted.get(&name)?;
        let directions = [&mut statistics.rx, &mut statistics.tx].into_iter();
        for (direction, more) in directions.zip(uncounted.get(&ifindex).into_iter().flatten()) {
            direction.packets = direction.packets.wrapping_add(more.packets);
            direction.bytes = direction.bytes.wrapping_add(more.bytes);
        }
        Some(Totals {
            statistics,
            name,
            ifindex,
        })
    };
    Ok(devices(instance).into_iter().filter_map(total).collect())
}

fn uncounted(pin_dir: &Path) -> Result<HashMap<u32, [Volume; 2]>, Error> {
    match Maps::open(pin_dir) {
        Err(Error::MapsNotReady(_)) => Ok(HashMap::new()),
        maps => maps?.meters()?.uncounted(),
    }
}

fn devices(instance: &Instance) -> BTreeMap<String, u32> {
    let known = instance.kernel.interfaces();
    let known = known.borrow();
    let links = Links::from_iter(known.iter().map(|it| &it.link));
    let listed = instance.settings().speaker.listed(&known);
    let listed = HashSet::<_>::from_iter(listed.iter().map(|it| &it.name));
    let mut devices = BTreeMap::new();
    for link in known.iter().map(|it| &it.link) {
        if !listed.contains(&link.name) {
            continue;
        }
        let macvlans = (links.uppers(link).iter()).filter(|it| it.is_routing_macvlan());
        for &top in macvlans.chain([&link]) {
            let stack = links.stack(top);
            let all = stack.devices().map(|(_, it)| it).chain(links.vrf_of(top));
            devices.extend(all.map(|it| (it.name.clone(), it.index)));
        }
    }
    devices
}
