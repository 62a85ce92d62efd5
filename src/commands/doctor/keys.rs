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
    let mut findings = Vec::new();
    for interface in interfaces.filter(|it| !it.passive) {
        let chains = [Chain::of_rip(interface), Chain::of_bfd(interface)];
        findings.extend(chains.into_iter().flatten().map(|chain| Finding {
            interface: Some(interface.name.clone()),
            ..judge(chain, now)
        }));
    }
    findings
}

/// One protocol's keys on an interface.
struct Chain {
    key: &'static str,
    /// What follows when none is valid.
    harm: &'static str,
    /// `None` where nothing is sent, or received.
    send: Option<Vec<Lifetime>>,
    accept: Option<Vec<Lifetime>>,
}

impl Chain {
    fn of_rip(interface: &InterfaceConfig) -> Option<Self> {
        let (send, accept) = interface.keys.iter().map(|it| (it.send, it.accept)).unzip();
        (!interface.keys.is_empty()).then(|| Self {
            key: "key",
            harm: "RIPv2 exchanges no routes",
            send: (interface.send != SendMode::None).then_some(send),
            accept: (interface.receive_mode() != ReceiveMode::None).then_some(accept),
        })
    }

    fn of_bfd(interface: &InterfaceConfig) -> Option<Self> {
        let keys = &interface.bfd.as_ref()?.keys;
        let (send, accept) = keys.iter().map(|it| (it.send, it.accept)).unzip();
        (!keys.is_empty()).then_some(Self {
            key: "BFD key",
            harm: "no BFD session comes up",
            send: Some(send),
            accept: Some(accept),
        })
    }
}

fn judge(
    Chain {
        key,
        harm,
        send,
        accept,
    }: Chain,
    now: u64,
) -> Finding {
    let gap = |lifetimes: Option<Vec<Lifetime>>| first_gap(lifetimes?.into_iter(), now);
    let sending = gap(send).map(|gap| (gap, format!("no {key} may send"), "send"));
    let accepting = gap(accept).map(|gap| (gap, format!("no {key} is accepted"), "accept"));
    let Some((gap, lack, prefix)) = sending.into_iter().chain(accepting).min_by_key(|it| it.0)
    else {
        return CHECK.ok(format!("a {key} is valid now, and one always will be"));
    };
    let time = humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_secs(gap.min(LAST_PRINTABLE)),
    );
    let remedy = format!("add a key for that time, or change `{prefix}_from` or `{prefix}_until`");
    match gap - now {
        0 => CHECK.problem(
            format!("{lack} now, at {time}: each has expired or is not valid yet, so {harm}"),
            format!("{remedy}; or set the clock"),
        ),
        1..=NOTICE => CHECK.warning(format!("{lack} from {time}"), remedy),
        _ => CHECK.ok(format!("a {key} is valid until {time}")),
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
