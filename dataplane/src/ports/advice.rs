//! What a port's status and the log say of it.

use forward::layout::RedirectLimits;
use tracing::{info, warn};

use super::Abilities;
use crate::status::{Attachment, PortStatus};

/// What keeps an attached port from full speed, with the remedy.
pub fn advice(
    status: &PortStatus,
    abilities: &Abilities,
    limits: RedirectLimits,
) -> Option<String> {
    if status.attachment == Attachment::Generic {
        return Some(format!(
            "XDP runs in generic mode, which is much slower; {}",
            way_to_native(&status.name, abilities)
        ));
    }
    let advice = match (abilities.takes_redirects, abilities.driver_name()) {
        _ if status.takes_redirects => {
            return (limits.cpus != RedirectLimits::NONE.cpus).then(|| {
                let (cause, remedy) = abilities.explain_cpu_limit(&status.name);
                format!("{cause}; {remedy}")
            });
        }
        (None, _) => {
            "this kernel cannot tell whether the veth's peer takes redirects, so the XDP program leaves its packets to Linux; run `ethtool -K PEER gro on` and set `trust_veth_peers = true`"
        }
        (_, "veth") => {
            "the veth's peer takes no redirects, so the XDP program leaves its packets to Linux; run `ethtool -K PEER gro on` while the peer is up"
        }
        _ => "the driver takes no redirects, so the XDP program leaves its packets to Linux",
    };
    Some(advice.to_owned())
}

fn way_to_native(port: &str, abilities: &Abilities) -> String {
    let explain = |obstacle| {
        let (cause, command) = abilities.explain(obstacle, port);
        format!("{cause}: run `{command}`")
    };
    let steps: Vec<_> = abilities.obstacles().into_iter().map(explain).collect();
    match steps.as_slice() {
        [] if abilities.native => {
            "the driver has refused native XDP: see `dmesg`, and then run `ripwire reload`"
                .to_owned()
        }
        [] => "use a card whose driver has native XDP".to_owned(),
        steps => steps.join("; "),
    }
}

pub fn log_change(status: &PortStatus) {
    let port = &status.name;
    match (status.attachment, &status.note) {
        (_, Some(note)) => warn!(%port, "{note}"),
        (Attachment::Missing, _) => warn!(%port, "the interface does not exist; waiting for it"),
        (Attachment::Off, _) => info!(%port, "handed to Linux until `ripwire fastpath on`"),
        _ => info!(%port, queues = status.rx_queues, "XDP runs in native mode"),
    }
}
