//! Holds the manual's table of drivers to the one in the code.

use super::*;

const HEAD: &str = "\
| Driver | Tried | Native XDP | Zero-copy | On Linux 6.1 | Notes |
|---|---|---|---|---|---|
";

fn row(driver: &Driver) -> String {
    let up_to = |mtu| format!("MTU up to {mtu}");
    let native = driver.native_mtu.map_or("any MTU".to_owned(), up_to);
    let zero_copy = match driver.zero_copy {
        ZeroCopySupport::None => "no".to_owned(),
        ZeroCopySupport::OneBuffer(mtu) => up_to(mtu),
        ZeroCopySupport::MultiBuffer(_) => native.clone(),
        ZeroCopySupport::Unproven(_) => "only with `engine = \"afxdp\"`".to_owned(),
    };
    let old = driver.linux_6_1;
    let lacks_zero_copy = !old.zero_copy && driver.zero_copy != ZeroCopySupport::None;
    let differences = [
        (!old.native).then(|| "no native XDP".to_owned()),
        old.native_mtu.map(up_to),
        (old.native && lacks_zero_copy).then(|| "no zero-copy".to_owned()),
    ];
    let switched_off = (driver.needs_off.iter()).map(|it| Some(format!("`{}` off", it.name())));
    let notes = [
        (driver.needs_spare_queues).then(|| "half the queues".to_owned()),
        (driver.hides_tags).then(|| "hidden tags".to_owned()),
        (driver.unfinished_checksums).then(|| "unfinished checksums".to_owned()),
        (driver.resets_at_upgrade).then(|| "reset by upgrades".to_owned()),
        (driver.needs_rings).map(|rings| format!("`ethtool -G PORT {rings}`")),
        match driver.redirects {
            RedirectSupport::All => None,
            RedirectSupport::None => Some("no redirects".to_owned()),
            RedirectSupport::QueuePerCpu => Some("a queue for each CPU".to_owned()),
            RedirectSupport::Unpadded(_) => Some("no short or jumbo redirects".to_owned()),
        },
    ];
    let list = |parts: Vec<Option<String>>| Vec::from_iter(parts.into_iter().flatten()).join(", ");
    format!(
        "| `{}` | {} | {native} | {zero_copy} | {} | {} |\n",
        driver.name,
        if driver.is_run { "run" } else { "read" },
        list(differences.into()),
        list(switched_off.chain(notes).collect()),
    )
}

#[test]
fn the_manual_shows_this_table() {
    let table = HEAD.to_owned() + &DRIVERS.iter().map(row).collect::<String>() + "\n";
    assert!(
        include_str!("../../../docs/drivers.md").contains(&table),
        "docs/drivers.md should have this table:\n\n{table}"
    );
}
