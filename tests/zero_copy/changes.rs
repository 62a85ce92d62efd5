//! What an operator does to a card that workers hold.

use anyhow::Context;
use lab::{Result, wait_until};

use super::cards::Model;
use super::on_both_cards;
use super::rig::Rig;
use super::sockets::bound;

on_both_cards!(workers_return_after_each_change);

fn workers_return_after_each_change(model: Model) -> Result<()> {
    let rig = Rig::new(model, "")?;
    let lengths = Vec::from_iter((0..=1400).step_by(7));
    let forwards = |change: &str| {
        rig.wait_for_zero_copy()
            .and_then(|_| rig.forwards_in("afxdp", || rig.cross(&lengths)))
            .with_context(|| format!("after {change}"))
    };

    rig.net.east.set_up(false)?;
    rig.net.east.set_up(true)?;
    forwards("a flap")?;

    rig.set_mtu(1400)?;
    forwards("a smaller MTU")?;

    rig.reload(r#"engine = "xdp""#)?;
    wait_until("the sockets are closed", || {
        Ok(bound(&rig.net.router)?.is_empty())
    })?;
    rig.wait_for_fast_path()?;
    rig.forwards_in("xdp", || rig.cross(&lengths))?;
    rig.reload("")?;
    forwards("a spell in the xdp engine")?;
    rig.finish()
}
