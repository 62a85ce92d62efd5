//! Feeds the kernel's redistributed routes to the router, a slice at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::vec;

use ipnet::IpNet;
use rip::{Imported, NextHop, Now, Router};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::kernel::{Changes, Redistributed};
use mirror::Protocol;

const ROUTES_PER_TURN: usize = 2048;

pub struct Imports {
    stream: UnboundedReceiver<Changes<Arc<Redistributed>>>,
    batch: vec::IntoIter<(IpNet, Option<Arc<Redistributed>>)>,
    names: HashMap<Protocol, Arc<str>>,
    has_whole_table: bool,
}

impl Imports {
    pub fn new(stream: UnboundedReceiver<Changes<Arc<Redistributed>>>) -> Self {
        Self {
            stream,
            batch: vec::IntoIter::default(),
            names: HashMap::new(),
            has_whole_table: false,
        }
    }

    /// Waits until there is something to feed. `None` once the kernel thread has ended.
    pub async fn pending(&mut self) -> Option<()> {
        if self.batch.len() == 0 {
            // A whole table's worth of memory need not wait for the next change.
            self.batch = vec::IntoIter::default();
            self.batch = self.stream.recv().await?.into_iter();
        }
        Some(())
    }

    pub fn feed(&mut self, router: &mut Router, now: Now) {
        for (prefix, route) in self.batch.by_ref().take(ROUTES_PER_TURN) {
            let imported = route.map(|route| {
                let name = self.names.entry(route.protocol);
                let gateways = route.gateways.iter().map(|it| NextHop {
                    interface: it.ifindex,
                    address: it.address,
                });
                Imported {
                    source: name.or_insert_with(|| source_name(route.protocol)).clone(),
                    gateways: gateways.collect(),
                    floating: route.floating,
                    kernel_metric: route.metric,
                    discards: route.discards,
                }
            });
            router.set_imported(now, prefix, imported);
        }
        self.has_whole_table |= self.batch.len() == 0;
    }

    /// Whether the router has been fed all that the kernel held at the start.
    pub fn has_whole_table(&self) -> bool {
        self.has_whole_table
    }
}

/// The name by which `redistribute` knows a protocol's routes.
fn source_name(protocol: Protocol) -> Arc<str> {
    match protocol {
        // What `ip route add` makes unless told otherwise.
        Protocol::BOOT => Protocol::STATIC,
        other => other,
    }
    .to_string()
    .into()
}
