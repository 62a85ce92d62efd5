//! `run`, `restart` and `detach`.

use lab::Result;

use crate::support::{Line, require};

#[test]
fn run_forwards_and_leaves_nothing_behind() -> Result<()> {
    require!();
    let line = Line::new()?;
    let mut ripwire = line.start("xdp")?;
    assert!(ripwire.stop()?.success());
    assert_eq!(line.west.state()?.xdp_program, None);
    assert!(!ripwire.run_dir().exists() && !ripwire.pin_dir().exists());
    Ok(())
}
