//! The names of ports and interfaces, which the fast path knows only by index.

use std::collections::HashMap;

use control::api::Client;
use dataplane::PortStatus;

pub struct Names(HashMap<u32, String>);

impl Names {
    pub fn new(control: &Client, ports: &[PortStatus]) -> Self {
        let interfaces = control.interfaces().into_iter().flatten();
        let names = (ports.iter().map(|port| (port.ifindex, port.name.clone())))
            .chain(interfaces.map(|interface| (interface.ifindex, interface.name)))
            .filter_map(|(index, name)| Some((index?, name)));
        Self(names.collect())
    }

    pub fn of(&self, ifindex: u32) -> String {
        (self.0.get(&ifindex).cloned()).unwrap_or_else(|| format!("#{ifindex}"))
    }
}
