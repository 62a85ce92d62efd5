//! The VM's wires. Each has a card that does zero-copy at one end, and a plain one at the other.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use anyhow::ensure;
use lab::{End, Mac, PATIENCE, Port, Result, wait_within};
use linux::netlink::Socket;
use linux::netlink::route::RouteNetlinkMessage::GetLink;
use linux::netlink::route::link::LinkHeader;

const WIRES_OF_A_MODEL: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Igb,
    Virtio,
}

impl Model {
    /// The addresses that `xtask/src/vm/qemu.rs` gives to the two ends of each wire.
    fn wires(self) -> impl Iterator<Item = [Mac; 2]> {
        let first = self as u8 * WIRES_OF_A_MODEL;
        (first..first + WIRES_OF_A_MODEL)
            .map(|wire| [0, 1].map(|end| [0x02, 0x72, 0x69, 0x70, 0, 2 * wire + end]))
    }
}

pub struct Wire<'a> {
    pub model: Model,
    pub near: End<'a>,
    pub far: End<'a>,
}

/// Moves cards into nodes, and returns when they are up. A card is free again once its node is gone.
pub fn plug(wires: &[Wire], mtu: u32) -> Result<Vec<[Port; 2]>> {
    let command_line = std::fs::read_to_string("/proc/cmdline")?;
    ensure!(
        command_line.contains("ripwire.vm=current"),
        "this test runs only under `cargo xtask vm`"
    );
    let ports = take(wires, mtu)?;
    for port in ports.as_flattened() {
        port.wait_for_carrier()?;
        port.wait_for_link_local()?;
    }
    Ok(ports)
}

fn take(wires: &[Wire], mtu: u32) -> Result<Vec<[Port; 2]>> {
    // Two tests that each held some of the wires could wait for each other.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let take_one = |wire: &Wire| {
        let (macs, indices) = wait_within(10 * PATIENCE, "a wire is free", || {
            let free = free_cards()?;
            let mut wires = wire.model.wires();
            Ok(wires.find_map(|macs| Some((macs, [*free.get(&macs[0])?, *free.get(&macs[1])?]))))
        })?;
        let near = wire.near.0.take_card(indices[0], wire.near.1)?;
        let far = wire.far.0.take_card(indices[1], wire.far.1)?;
        // A card keeps what the last test did to it.
        if wire.model == Model::Igb {
            set_queues(&near, 2)?;
            (near.node()).exec(&format!("ethtool -K {} rxvlan on", wire.near.1))?;
        }
        for (port, mac) in [&near, &far].into_iter().zip(macs) {
            port.set_mac(mac)?;
            port.set_mtu(mtu)?;
            port.set_up(true)?;
        }
        Ok([near, far])
    };
    wires.iter().map(take_one).collect()
}

/// Only igb can: QEMU gives virtio-net more than one queue only on a TAP device of the host.
pub fn set_queues(port: &Port, queues: u32) -> Result<()> {
    let line = format!("ethtool -L {} combined {queues}", port.state()?.name);
    port.node().exec(&line).map(drop)
}

/// The indices of the cards that no node has, by the addresses that they were made with.
fn free_cards() -> Result<HashMap<Mac, u32>> {
    let request = GetLink(Default::default());
    let cards = Socket::route()?.dump(&request, |link| {
        let header = LinkHeader::parse(link.payload).ok()?;
        let mac = link.after(&header).get(libc::IFLA_PERM_ADDRESS)?;
        Some((mac.value.try_into().ok()?, header.index))
    })?;
    Ok(cards.into_iter().collect())
}
