//! The dataplane's report, for `show status` and `show interfaces`.

use control::kernel::report::Handoff;
use dataplane::{Attachment, Engine, PortStatus, Status};

use crate::output::units::count;
use crate::output::{BAD, Cell, Output, WARNING, printable};

/// Named rows about the engine, its workers and its ports.
pub fn summary(status: &Status) -> Vec<(String, Cell)> {
    let workers = count(status.workers.len(), "worker");
    let engine = match (status.engine, status.zero_copy) {
        (Engine::Afxdp, true) => format!("afxdp, zero-copy, {workers}"),
        (Engine::Afxdp, false) => format!("afxdp, copy mode, {workers}"),
        (engine, _) => engine.name().to_owned(),
    };
    let engine = match &status.engine_note {
        Some(note) => format!("{engine} ({note})"),
        None => engine,
    };
    let workers = status.workers.iter().map(|worker| {
        let work = format!("CPU {}, queues {}", worker.cpu, worker.queues.join(" "));
        ("worker".to_owned(), work.into())
    });
    let ports = status.ports.iter().map(|port| {
        let details = match &port.driver {
            Some(driver) => format!(" ({driver}, {})", count(port.rx_queues as usize, "queue")),
            None => String::new(),
        };
        (format!("port {}", port.name), mode(Some(port)).and(details))
    });
    let engine = ("engine".to_owned(), engine.into());
    [engine].into_iter().chain(workers).chain(ports).collect()
}

pub fn mode(port: Option<&PortStatus>) -> Cell {
    match port.map(|port| port.attachment) {
        None => "-".into(),
        Some(Attachment::Native) => "native".into(),
        Some(Attachment::Generic) => Cell::styled(WARNING, "generic"),
        Some(Attachment::Off) => Cell::styled(WARNING, "off"),
        Some(Attachment::Linux) => Cell::styled(WARNING, "linux"),
        Some(Attachment::Missing) => Cell::styled(BAD, "missing"),
    }
}

/// What keeps each port from full speed, unless a handoff says it. A port that carries several
/// VLANs is told of once.
pub fn print_notes<'a>(
    out: &mut Output,
    ports: impl IntoIterator<Item = &'a PortStatus>,
    handoffs: &[&Handoff],
) {
    let notes = ports.into_iter().filter_map(|port| {
        let note = port.note.as_ref()?;
        let says_it = |it: &&Handoff| {
            note.starts_with(&it.cause)
                && it
                    .interface
                    .as_ref()
                    .is_some_and(|name| port.interfaces.contains(name))
        };
        (!handoffs.iter().any(says_it)).then_some((&port.name, note))
    });
    for (name, note) in std::collections::BTreeMap::from_iter(notes) {
        let (name, note) = (printable(name), printable(note));
        out.line(format_args!("\n{WARNING}{name}:{WARNING:#} {note}"));
    }
}
