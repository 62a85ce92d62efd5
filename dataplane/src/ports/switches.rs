//! What `fastpath off` and `fastpath on` can name: a port, or a macvlan, bridge or bond for all the ports below it.

use linux::netlink::Link;
use linux::stack::Links;

use crate::error::Error;
use crate::pins::{Mark, Pins};

#[derive(Default)]
pub struct Switches(Vec<Switch>);

struct Switch {
    name: String,
    ifindex: u32,
    ports: Vec<u32>,
}

impl Switch {
    fn new<'a>(link: &Link, ports: impl IntoIterator<Item = &'a Link>) -> Self {
        Self {
            name: link.name.clone(),
            ifindex: link.index,
            ports: ports.into_iter().map(|it| it.index).collect(),
        }
    }
}

impl Switches {
    /// For the configured interfaces with these names.
    pub fn new(names: &[String], links: &[Link]) -> Self {
        let (all, mut switches) = (Links::from_iter(links), Vec::new());
        for link in links.iter().filter(|link| names.contains(&link.name)) {
            let stack = all.stack(link);
            let uppers = [stack.macvlan, stack.bridge].into_iter().flatten();
            switches.extend(uppers.map(|upper| Switch::new(upper, stack.cards())));
            for branch in &stack.branches {
                let slaves = branch.cards.iter().copied();
                switches.extend(branch.bond.map(|bond| Switch::new(bond, slaves)));
            }
            switches.extend(stack.cards().map(|card| Switch::new(card, [card])));
        }
        // Many VLANs may stand on one device.
        switches.sort_unstable_by_key(|it| it.ifindex);
        switches.dedup_by_key(|it| it.ifindex);
        Self(switches)
    }

    pub fn has(&self, ifindex: u32) -> bool {
        self.0.iter().any(|it| it.ifindex == ifindex)
    }

    /// Returns false if nothing has this name.
    pub fn set(&self, pins: &Pins, name: &str, off: bool) -> Result<bool, Error> {
        let Some(named) = self.0.iter().find(|it| it.name == name) else {
            return Ok(false);
        };
        pins.set(named.ifindex, Mark::Off, off)?;
        if !off {
            // Whatever stands for one of its ports would switch that off again. Their other ports keep their own marks.
            let overlaps = |it: &&Switch| it.ports.iter().any(|port| named.ports.contains(port));
            for switch in self.0.iter().filter(overlaps) {
                pins.set(switch.ifindex, Mark::Off, false)?;
            }
        }
        Ok(true)
    }

    /// Switches off the ports below each device that is off, which includes those that have joined it since.
    pub fn pass_down(&self, pins: &Pins) -> Result<(), Error> {
        let off = self.0.iter().filter(|it| pins.has(it.ifindex, Mark::Off));
        (off.flat_map(|it| &it.ports)).try_for_each(|&port| pins.set(port, Mark::Off, true))
    }
}
