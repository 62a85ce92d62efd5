//! The traffic that a port leaves to Linux: the maps say which, and the dataplane process says why.

use dataplane::{Attachment, Maps, PortStatus};
use forward::Reason;
use tokio::task::spawn_blocking;

use super::Instance;
use crate::kernel::report::Handoff;
use fastpath::passage;
use linux::shell::quoted;

const ASK_DOCTOR: &str = "`ripwire doctor` says what would help";

pub async fn gather(instance: &Instance, ports: &[PortStatus]) -> Vec<Handoff> {
    let pin_dir = instance.settings().kernel.fast_path.pin_dir.clone();
    // Without maps the router is not ready, which says more.
    let read = spawn_blocking(move || Some(passage::obstacles(&Maps::open(&pin_dir).ok()?)));
    let obstacles = read.await.ok().flatten().unwrap_or_default();
    let known = instance.kernel.interfaces();
    let known = known.borrow();
    let describe = |(ifindex, reason): (u32, Reason)| {
        let name = &known.iter().find(|it| it.link.index == ifindex)?.link.name;
        let (cause, remedy) = explain(ports.iter().find(|it| it.interfaces.contains(name)));
        Some(Handoff {
            reason: reason.name().to_owned(),
            interface: Some(name.clone()),
            family: None,
            cause,
            remedy,
        })
    };
    obstacles.into_iter().filter_map(describe).collect()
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
