//! The traffic that a port leaves to Linux: the maps say which, and the dataplane process says why.

use dataplane::{Attachment, Maps, PortStatus};
use forward::Reason;
use tokio::task::spawn_blocking;

use super::Instance;
use crate::kernel::report::{Extent, Handoff};
use fastpath::passage;
use linux::netlink::Link;
use linux::shell::quoted;
use linux::stack::Links;

const ASK_DOCTOR: &str = "`ripwire doctor` says what would help";

pub async fn gather(instance: &Instance, ports: &[PortStatus]) -> Vec<Handoff> {
    let pin_dir = instance.settings().kernel.fast_path.pin_dir.clone();
    // Without maps the router is not ready, which says more.
    let read = spawn_blocking(move || Some(passage::obstacles(&Maps::open(&pin_dir).ok()?)));
    let obstacles = read.await.ok().flatten().unwrap_or_default();
    let known = instance.kernel.interfaces();
    let known = known.borrow();
    let links = Links::from_iter(known.iter().map(|it| &it.link));
    let mut handoffs = Vec::new();
    for (ifindex, reason) in obstacles {
        let Some(stack) = links.get(ifindex).map(|link| links.stack(link)) else {
            continue;
        };
        let status_of = |card: &Link| ports.iter().find(|it| it.name == card.name);
        let mut causes = match stack.flat() {
            Some(card) => vec![(None, explain(status_of(card)))],
            None => (stack.cards().filter_map(status_of))
                .filter(|port| is_to_blame(port, reason))
                .map(|port| (Some(port.name.clone()), explain_member(port)))
                .collect(),
        };
        if causes.is_empty() {
            causes.push((None, explain(None)));
        }
        handoffs.extend(causes.into_iter().map(|(member, (cause, remedy))| Handoff {
            reason: reason.name().to_owned(),
            interface: Some(stack.top.name.clone()),
            member: member.filter(|_| stack.cards().count() > 1),
            family: None,
            cause,
            remedy,
            extent: match reason {
                Reason::EgressNotServed | Reason::EgressTakesNoRedirect => Extent::Leaving,
                _ => Extent::All,
            },
        }));
    }
    handoffs
}

fn is_to_blame(port: &PortStatus, reason: Reason) -> bool {
    match port.attachment {
        Attachment::Native | Attachment::Generic => {
            reason == Reason::EgressTakesNoRedirect && port.note.is_some()
        }
        Attachment::Off | Attachment::Missing | Attachment::Linux => true,
    }
}

fn explain_member(port: &PortStatus) -> (String, String) {
    let (cause, remedy) = explain(Some(port));
    match port.attachment {
        Attachment::Off => (cause, remedy),
        _ => (format!("on {}, {cause}", port.name), remedy),
    }
}

/// The cause and the remedy.
fn explain(port: Option<&PortStatus>) -> (String, String) {
    if let Some(port) = port.filter(|it| it.attachment == Attachment::Off) {
        let remedy = format!("ripwire fastpath on {}", quoted(&port.name));
        return (
            format!("the fast path was switched off on {}", port.name),
            remedy,
        );
    }
    let (cause, remedy) = match port.and_then(|it| it.note.as_deref()) {
        Some(note) => note.split_once("; ").unwrap_or((note, ASK_DOCTOR)),
        None => ("the fast path cannot use its port", ASK_DOCTOR),
    };
    (cause.to_owned(), remedy.to_owned())
}
