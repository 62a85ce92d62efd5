//! Whether the keys' lifetimes cover the present, and the near future.

use std::time::{Duration, UNIX_EPOCH};

use rip::{InterfaceConfig, Lifetime, ReceiveMode, SendMode};

use super::{Check, Finding};
use config::Settings;

const CHECK: Check = Check("keys");
/// Time enough to give every router on a link a new key.
const NOTICE: u64 = 30 * 24 * 60 * 60;
/// The end of the year 9999, which an offset can carry a lifetime past.
const LAST_PRINTABLE: u64 = 253_402_300_799;

pub fn examine(settings: &Settings) -> Vec<Finding> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let interfaces = settings.speaker.rip.interfaces.iter();
    let keyed = interfaces.filter(|it| !it.passive && !it.keys.is_empty());
    let finding = |interface: &InterfaceConfig| Finding {
        interface: Some(interface.name.clone()),
        ..judge(interface, now)
    };
    keyed.map(finding).collect()
}

fn judge(interface: &InterfaceConfig, now: u64) -> Finding {
    let keys = interface.keys.iter();
    let sending = first_gap(keys.clone().map(|key| key.send), now)
        .filter(|_| interface.send != SendMode::None)
        .map(|gap| (gap, "no key may send", "send"));
    let accepting = first_gap(keys.map(|key| key.accept), now)
        .filter(|_| interface.receive_mode() != ReceiveMode::None)
        .map(|gap| (gap, "no key is accepted", "accept"));
    let Some((gap, lack, prefix)) = sending.into_iter().chain(accepting).min_by_key(|it| it.0)
    else {
        return CHECK.ok("a key is valid now, and one always will be");
    };
    let time = humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_secs(gap.min(LAST_PRINTABLE)),
    );
    let remedy = format!("add a key for that time, or change `{prefix}_from` or `{prefix}_until`");
    match gap - now {
        0 => CHECK.problem(
            format!("{lack} now, at {time}: each has expired or is not valid yet, so RIPv2 exchanges no routes"),
            format!("{remedy}; or set the clock"),
        ),
        1..=NOTICE => CHECK.warning(format!("{lack} from {time}"), remedy),
        _ => CHECK.ok(format!("a key is valid until {time}")),
    }
}

/// The first moment from `now` on that none of the lifetimes covers.
fn first_gap(lifetimes: impl Iterator<Item = Lifetime> + Clone, now: u64) -> Option<u64> {
    let ends = lifetimes
        .clone()
        .filter_map(|it| it.until)
        .filter(|&end| end > now);
    ends.chain([now])
        .filter(|&moment| !lifetimes.clone().any(|it| it.contains(moment)))
        .min()
}
