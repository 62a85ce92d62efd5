//! The walk-through and the recipes, typed as the manual prints them.

mod output;
mod page;
mod terminal;

use lab::Result;

use crate::support::require;
use page::Page;
use terminal::Terminal;

const PRACTICE_NETWORK: &str = "A practice network";

/// Builds a recipe on its practice network, without the sections that have these headings.
fn follow_recipe(name: &str, left_out: &[&str]) -> Result<()> {
    let practice = Page::read("recipes/practice")?;
    let recipe = Page::read(&format!("recipes/{name}"))?;
    let steps = (practice.steps(|_| true))
        .chain(recipe.steps(|heading| heading == PRACTICE_NETWORK))
        .chain(recipe.steps(|heading| heading != PRACTICE_NETWORK && !left_out.contains(&heading)));
    let mut terminal = Terminal::open()?;
    terminal.follow(steps)?;
    terminal.run(&format!("unbox {}", recipe.quoted_after("unbox ")?))?;
    terminal.expect_nothing_left()
}

#[test]
fn the_walk_through() -> Result<()> {
    require!("ip", "ethtool", "ping", "sysctl", "nft");
    let page = Page::read("getting-started")?;
    let mut terminal = Terminal::open()?;
    terminal.follow(page.steps(|heading| heading != "On a real box"))?;
    terminal.expect_nothing_left()
}

#[test]
fn a_nat_gateway() -> Result<()> {
    require!("ip", "ethtool", "sysctl", "nft", "iperf3");
    follow_recipe("nat-gateway", &[])
}

#[test]
fn bgp_with_bird() -> Result<()> {
    require!("ip", "ethtool", "ping", "sysctl", "bird");
    follow_recipe("bgp", &["With FRR"])
}

#[test]
fn bgp_with_frr() -> Result<()> {
    require!("ip", "ethtool", "ping", "sysctl", "bird", "vtysh");
    follow_recipe("bgp", &["With BIRD"])
}

#[test]
fn a_vrrp_pair() -> Result<()> {
    require!("ip", "ethtool", "ping", "sysctl", "keepalived");
    follow_recipe("vrrp", &[])
}

#[test]
#[ignore = "needs bonding and 802.1Q"]
fn vlans_on_a_bond_in_the_vm() -> Result<()> {
    require!("ip", "ethtool", "ping", "sysctl");
    follow_recipe("vlans-on-a-bond", &[])
}
