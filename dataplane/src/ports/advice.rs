//! What a port's status and the log say of it.

use forward::layout::RedirectLimits;
use tracing::{info, warn};

use super::Abilities;
use crate::status::{Attachment, PortStatus};
use crate::{Engine, Settings};

/// Makes a veth's peer fit for XDP.
pub const PEER_OFFLOADS: &str = "gro on tso off tx off txvlan off tx-vlan-stag-hw-insert off";

fn peer_remedy(abilities: &Abilities) -> String {
    let trust = match abilities.takes_redirects {
        None => ", and set `trust_veth_peers = true`",
        Some(_) => "",
    };
    format!("run `ethtool -K PEER {PEER_OFFLOADS}` while the peer is up{trust}")
}

/// Why the port is better left alone in any mode.
pub fn against_attaching(settings: &Settings, abilities: &Abilities) -> Option<String> {
    let cause = abilities.is_slowed_by_xdp(settings.trust_veth_peers)?;
    (settings.engine == Engine::Auto).then(|| {
        format!(
            "{cause}, so XDP would only slow it; {}",
            peer_remedy(abilities)
        )
    })
}

/// Why the port is better left alone than run in generic mode.
pub fn against_generic(settings: &Settings, port: &str, abilities: &Abilities) -> Option<String> {
    let way = way_to_native(port, abilities);
    if abilities.peer_hides_tags() {
        let remedy = peer_remedy(abilities);
        Some(format!(
            "generic XDP cannot see the VLAN tags of a veth's peer; {remedy}, or get native mode: {way}"
        ))
    } else {
        (settings.engine == Engine::Auto).then(|| {
            format!(
                "generic XDP would slow it; {way}, or set `engine = \"xdp\"` to attach all the same"
            )
        })
    }
}

/// What keeps an attached port from full speed, with the remedy.
pub fn advice(
    status: &PortStatus,
    abilities: &Abilities,
    limits: RedirectLimits,
    sees_hidden_tags: bool,
) -> Option<String> {
    if status.attachment == Attachment::Generic {
        return Some(format!(
            "XDP runs in generic mode, which is much slower; {}",
            way_to_native(&status.name, abilities)
        ));
    }
    if let Some(cause) = abilities.peer_is_unready(status.takes_redirects) {
        let remedy = peer_remedy(abilities);
        Some(format!(
            "{cause}, so the XDP program leaves packets to Linux; {remedy}"
        ))
    } else if abilities.peer_hides_tags() && !sees_hidden_tags {
        let remedy = peer_remedy(abilities);
        Some(format!(
            "on this kernel a frame that the veth's peer has tagged passes for untagged; {remedy}"
        ))
    } else if !status.takes_redirects {
        Some("the driver takes no redirects, so the XDP program leaves its packets to Linux".into())
    } else {
        (limits.cpus != RedirectLimits::NONE.cpus).then(|| {
            let (cause, remedy) = abilities.explain_cpu_limit(&status.name);
            format!("{cause}; {remedy}")
        })
    }
}

fn way_to_native(port: &str, abilities: &Abilities) -> String {
    let explain = |obstacle| {
        let (cause, command) = abilities.explain(obstacle, port);
        format!("{cause}: run `{command}`")
    };
    let rings = abilities.known().and_then(|driver| driver.needs_rings);
    let rings = rings.filter(|_| abilities.native);
    let steps: Vec<_> = (abilities.obstacles().into_iter().map(explain))
        .chain(rings.map(|rings| {
            format!("some of these cards need `ethtool -G {port} {rings}` and a reload")
        }))
        .collect();
    match steps.as_slice() {
        [] if abilities.is_veth() => {
            format!("give the veth as many queues as its peer has, with `ethtool -L {port}`")
        }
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
