//! ripwire on cards that do zero-copy, beside Linux on veths. `cargo xtask vm` runs these.

use lab::{Port, Result};

use super::in_the_vm::between_all_ports;
use super::random;
use super::twins::{PORTS, Twins, Wiring};
use crate::zero_copy::cards::Model;
use crate::zero_copy::on_both_cards;
use crate::zero_copy::sockets::{in_zero_copy, wait_for_zero_copy};

const ROUNDS: usize = 4;

on_both_cards!(plain, vlans);

fn plain(model: Model) -> Result<()> {
    compare(model, Wiring::Plain, PORTS)
}

fn vlans(model: Model) -> Result<()> {
    compare(model, Wiring::Vlans, 2)
}

fn compare(model: Model, wiring: Wiring, cards: usize) -> Result<()> {
    let mut twins = Twins::on(Some(model), "auto", wiring)?;
    let ports: Vec<_> = (0..cards)
        .map(|port| twins.subject.router.port(&format!("p{port}")))
        .collect::<Result<_>>()?;
    let sockets = wait_for_zero_copy(&ports)?;
    // igb resets when it gets an XDP program.
    ports.iter().try_for_each(Port::wait_for_carrier)?;
    twins.settle()?;

    between_all_ports(&twins)?;
    random::run(&twins, ROUNDS)?;

    assert!(!twins.ripwire.log().contains("stuck or dead"));
    let forwarded = twins.ripwire.counted("forwarded")?;
    assert!(
        forwarded.workers > 0 && forwarded.program == 0,
        "{forwarded:?}"
    );
    assert_eq!(in_zero_copy(&ports)?, sockets);
    assert!(twins.ripwire.stop()?.success());
    Ok(())
}
