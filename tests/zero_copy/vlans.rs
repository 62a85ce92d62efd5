//! 802.1Q tags, which move the start of a frame in its buffer.

use lab::{Family, Result};

use super::cards::Model;
use super::on_both_cards;
use super::rig::{Rig, config, deliver, line};
use super::sockets::in_zero_copy;
use crate::support::host_on_vlan;
use crate::support::wait_for_fast_path;

on_both_cards!(tags_are_added_changed_and_removed);

fn tags_are_added_changed_and_removed(model: Model) -> Result<()> {
    let net = line([model; 2], 1500)?;
    let ten = host_on_vlan(&net.router, "west", &net.alice, 10)?;
    let eleven = host_on_vlan(&net.router, "west", &net.alice, 11)?;
    let twenty = host_on_vlan(&net.router, "east", &net.bob, 20)?;
    let vlans = ["west.10", "west.11", "east.20"];
    let vlans = vlans.map(|name| format!("[[interface]]\nname = {name:?}\n"));
    let rig = Rig::on(net, &(config("") + &vlans.concat()))?;
    let sockets = rig.wait_for_zero_copy()?;
    // The shortest, which a card pads, and the longest, which the tag makes longer still.
    let lengths = Vec::from_iter((0..80).chain(970..1030).chain(1480..=1500));

    // Tagged to tagged, on one trunk, tagged to plain, and plain to tagged.
    for (from, to, network) in [
        (&ten, &twenty, 20),
        (&ten, &eleven, 11),
        (&ten, &rig.net.bob, 2),
        (&rig.net.alice, &twenty, 20),
    ] {
        let address = |family: Family| family.address(network, 2);
        wait_for_fast_path(from, &rig.net.router, to, address)?;
        rig.forwards_in("afxdp", || deliver(from, to, address, &lengths))?;
    }
    let own_address = |family: Family| family.address(10, 1);
    deliver(&ten, &rig.net.router, own_address, &lengths)?;

    assert_eq!(in_zero_copy(&rig.ports())?, sockets);
    rig.finish()
}
