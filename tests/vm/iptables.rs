//! Legacy iptables whose modules are loaded after the control process has ceased to be root.

use std::path::Path;

use lab::{Result, wait_until};

use crate::support::Line;

#[test]
#[ignore = "needs cargo xtask vm"]
fn a_rule_is_seen_although_its_modules_came_after_the_start() -> Result<()> {
    super::insist_on_the_vm()?;
    let net = Line::new()?;
    let ripwire = net.start("xdp")?;
    assert!(!Path::new("/sys/module/ip6_tables").exists());
    let names_the_chain = || Ok(ripwire.text("show status")?.contains("FORWARD"));

    (net.router).exec("modprobe ip6table_filter")?;
    (net.router).exec("ip6tables-legacy -w -A FORWARD -j DROP")?;
    wait_until("the rule is seen", names_the_chain)?;
    net.router.exec("ip6tables-legacy -w -F")?;
    wait_until("it is missed", || Ok(!names_the_chain()?))?;
    net.wait_for_fast_path()
}
