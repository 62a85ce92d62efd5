//! Packets of every size.

use lab::{Family, Result, wait_until, wait_until_reaches};

use super::cards::Model;
use super::on_both_cards;
use super::rig::{Rig, config, deliver, line};
use super::sockets::{bound, in_zero_copy};
use crate::support::Line;

on_both_cards!(
    naming_the_ports_is_enough_for_every_size,
    jumbo_frames_take_the_best_path_that_the_card_has
);

fn naming_the_ports_is_enough_for_every_size(model: Model) -> Result<()> {
    let rig = Rig::new(model, "")?;
    let sockets = in_zero_copy(&rig.ports())?;
    let lengths = Vec::from_iter(0..=1500);

    let (alice, router) = (&rig.net.alice, &rig.net.router);
    deliver(alice, router, |it: Family| it.address(1, 1), &lengths)?;
    deliver(router, alice, |it: Family| it.address(1, 2), &lengths)?;
    rig.forwards_in("afxdp", || rig.cross(&lengths))?;

    assert_eq!(in_zero_copy(&rig.ports())?, sockets);
    rig.finish()
}

/// Those round the edges of buffers, the longest, and a sample of the rest.
fn lengths_up_to(mtu: u32) -> Vec<usize> {
    let mtu = mtu as usize;
    let near_an_edge = |length: usize| (length + 20) % 256 < 12 || length + 20 > mtu;
    Vec::from_iter((0..=mtu).filter(|&length| near_an_edge(length) || length % 97 == 0))
}

fn jumbo_frames_take_the_best_path_that_the_card_has(model: Model) -> Result<()> {
    let (most_in_zero_copy, most_in_native_xdp) = match model {
        Model::Igb => (1510, 3046),
        Model::Virtio => (3814, 9000),
    };
    let rig = Rig::on(line([model; 2], most_in_zero_copy)?, &config(""))?;
    let carries = |engine, mtu| {
        rig.wait_for_fast_path()?;
        let lengths = lengths_up_to(mtu);
        rig.forwards_in(engine, || rig.cross(&lengths))?;
        let own_address = |family: Family| family.address(1, 1);
        deliver(&rig.net.alice, &rig.net.router, own_address, &lengths)
    };
    let fast_path = |state: &str| {
        let mut ports = ["west", "east"].iter().filter(|_| model == Model::Igb);
        ports.try_for_each(|port| {
            rig.ripwire
                .text(&format!("fastpath {state} {port}"))
                .map(drop)
        })
    };
    let dataplane = || Ok::<_, anyhow::Error>(rig.ripwire.json("show status")?["dataplane"].take());

    rig.wait_for_zero_copy()?;
    carries("afxdp", most_in_zero_copy)?;

    for mtu in [most_in_zero_copy + 1, most_in_native_xdp] {
        // igb refuses a larger MTU while it has a program.
        fast_path("off")?;
        rig.set_mtu(mtu)?;
        fast_path("on")?;
        wait_until("the status says that the MTU rules out zero-copy", || {
            let note = dataplane()?["engine_note"].to_string();
            Ok(note.contains("MTU") && bound(&rig.net.router)?.is_empty())
        })?;
        assert_eq!(dataplane()?["engine"], "xdp");
        carries("xdp", mtu)?;
    }

    rig.reload(r#"engine = "afxdp""#)?;
    wait_until("workers run", || Ok(dataplane()?["engine"] == "afxdp"))?;
    let sockets = bound(&rig.net.router)?;
    assert!(!sockets.is_empty() && sockets.iter().all(|it| !it.zero_copy));
    carries("afxdp", most_in_native_xdp)?;

    rig.set_mtu(1500)?;
    rig.wait_for_zero_copy()?;
    carries("afxdp", 1500)?;
    rig.finish()
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn igb_past_its_limit_is_left_to_linux_and_told_so() -> Result<()> {
    let rig = Rig::on(line([Model::Igb; 2], 9000)?, &config(""))?;
    let status = rig.ripwire.text("show status")?;
    assert!(status.contains("up to an MTU of 3046"), "{status}");
    for family in Family::BOTH {
        wait_until_reaches(&rig.net.alice, &rig.net.bob, Line::bob(family))?;
        wait_until_reaches(&rig.net.bob, &rig.net.alice, Line::alice(family))?;
    }
    rig.cross(&lengths_up_to(9000))?;
    assert!(bound(&rig.net.router)?.is_empty());
    rig.finish()
}
