//! The operator hears of each way past an interface's keys.

use lab::{Result, Ripwire};

use super::outcome;
use crate::support::{Line, RIPWIRE, config, require, start};

const KEYS: &str = "keys = [{ id = 1, algorithm = 'md5', secret = 'x' }]\n";
const IPV6: &str = "anyone on the link can announce IPv6 routes";
const IPV4: &str = "anyone on the link can announce IPv4 routes";

#[test]
fn check_and_doctor_warn_of_each_way_past_the_keys() -> Result<()> {
    require!();
    let net = Line::new()?;
    for (keys, rest, warned) in [
        (KEYS, "", [true, false]),
        (KEYS, "accept_from = ['fe80::/10']", [true, false]),
        (KEYS, "receive = 'both'", [true, true]),
        (KEYS, "ripng = false\nreceive = 'v1'", [false, true]),
        (KEYS, "ripng = false", [false, false]),
        (KEYS, "ripng = true", [false, false]),
        (KEYS, "passive = true", [false, false]),
        (KEYS, "accept_from = ['10.0.2.2']", [false, false]),
        ("", "", [false, false]),
    ] {
        let text = config("xdp", &["west", "east"]) + keys + rest;
        let ripwire = Ripwire::new(&net.router, RIPWIRE, &text)?;
        for command in ["check", "check --json", "doctor"] {
            let (code, printed) = outcome(&mut ripwire.command(command))?;
            let found = [IPV6, IPV4].map(|warning| printed.contains(warning));
            assert_eq!((code, found), (Some(0), warned), "{text}\n{printed}");
        }
    }
    Ok(())
}

#[test]
fn the_log_and_reload_warn_too() -> Result<()> {
    require!();
    let net = Line::new()?;
    let text = config("xdp", &["west", "east"]) + KEYS;
    let ripwire = start(&net.router, &text)?;
    assert!(ripwire.log().contains(IPV6));

    ripwire.configure(&(text + "receive = 'both'"))?;
    assert!(outcome(&mut ripwire.command("reload"))?.1.contains(IPV4));
    assert!(ripwire.log().contains(IPV4));
    Ok(())
}
