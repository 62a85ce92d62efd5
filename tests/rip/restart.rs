//! Saved state.

use std::fs;

use lab::Family::{self, V4};
use lab::{Daemon, Result, Role, Signal, wait_until};

use super::keys::{SECRET, key, kinds};
use super::scripted::Scripted;
use super::star::{Star, stub, wait_for_metric};
use crate::support::require;

#[test]
fn a_killed_control_process_resumes_with_its_table_and_sequence_numbers() -> Result<()> {
    require!("birdc");
    let star = Star::new(2)?;
    let rip = "update_interval = '10ms'";
    let mut ripwire = star.start(rip, &[key("hmac-sha256", SECRET), String::new()])?;
    let bird = star.peer_with(Daemon::Bird, 1, |bird| {
        bird.rip_interface = kinds(Daemon::Bird).remove(4).1
    })?;
    star.wait_for_exchange(1, &bird)?;
    // This neighbour speaks once, so only saved state can bring its route back.
    let saved = || fs::read(ripwire.run_dir().join("rip.state"));
    Scripted::new(star.spoke(2), (V4.address(2, 2), 520), V4.address(2, 1))?
        .announce(&[V4.network(50)], 4)?;
    bird.wait_for_route(V4.network(50))?;
    for _ in 0..2 {
        let before = saved()?;
        wait_until("the state is saved again", || Ok(saved()? != before))?;
    }

    let killed = ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;

    assert_eq!(
        wait_for_metric(&ripwire, V4.network(50), 5)?["offers"][0]["neighbor"],
        "10.0.2.2"
    );
    star.announce(0, [V4.network(51)])?;
    bird.wait_for_route(V4.network(51))?;
    assert_eq!(bird.wait_for_route(V4.network(50))?.metric, 6);
    assert!(
        !bird.log().contains("Authentication failed"),
        "{}",
        bird.log()
    );
    Ok(())
}

#[test]
fn damaged_state_is_reported_and_the_table_learned_again() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let mut ripwire = star.start("", &[""])?;
    let bird = star.peer(Daemon::Bird, 1)?;
    star.wait_for_exchange(1, &bird)?;
    let file = ripwire.run_dir().join("rip.state");

    // Stopped, it cannot save over the damage.
    ripwire.signal(Role::Control, Signal::STOP)?;
    let mut state = fs::read(&file)?;
    state.truncate(state.len() - 3);
    fs::write(&file, state)?;
    let killed = ripwire.signal(Role::Control, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;

    assert!(
        ripwire
            .log()
            .contains("starting afresh, without the saved state in")
    );
    for family in Family::BOTH {
        wait_for_metric(&ripwire, stub(family, 1), 2)?;
    }
    ripwire.stop()?;
    bird.wait_for_withdrawal(stub(V4, 0))?;
    assert!(!file.exists());
    Ok(())
}
