//! `show status`.

use control::api::report::{Processes, Status};
use control::api::{Client, Error};
use control::kernel::report::{self as kernel, Snapshot};
use control::run_dir::{Holder, Role, RunDir};

use super::print_handoff;
use crate::commands::{APPLY_OR_UNDO, FILE_DIFFERS, state};
use crate::exit::Failure;
use crate::output::units::{age, count, scaled};
use crate::output::{BAD, Cell, Output, Table, WARNING, printable};

pub fn run(run_dir: &RunDir, out: &mut Output) -> anyhow::Result<()> {
    let (status, silence) = match Client::new(run_dir).status() {
        Ok(status) => (status, None),
        Err(cause @ (Error::NotRunning(_) | Error::Silent | Error::HungUp)) => {
            (without_control(run_dir), Some(cause))
        }
        Err(cause) => return Err(cause.into()),
    };
    let Processes {
        supervisor,
        dataplane,
        control,
    } = status.processes;
    let running = supervisor.or(dataplane).or(control).is_some();
    if running || out.wants_json {
        out.report(&status, print);
    }
    let cause = match silence {
        _ if status.ready => return Ok(()),
        _ if !running => format!("ripwire is not running in {}", run_dir.path().display()),
        Some(cause) => cause.to_string(),
        None if status.dataplane.is_none() => "the dataplane process does not answer".into(),
        None => "no snapshot is live yet".into(),
    };
    Err(Failure::NotRunning(cause).into())
}

fn without_control(run_dir: &RunDir) -> Status {
    Status {
        processes: Processes {
            supervisor: run_dir.holder(Role::Supervisor),
            dataplane: run_dir.holder(Role::Dataplane),
            control: run_dir.holder(Role::Control),
        },
        dataplane: dataplane::Client::new(run_dir.path()).status().ok(),
        ..Status::default()
    }
}

fn print(out: &mut Output, status: &Status) {
    let mut table = Table::without_headings();
    let mut row = |name: &str, value: Cell| table.row([name.into(), value]);
    let (style, state) = state(status);
    row("state", Cell::styled(style, state));
    if let (Some(version), Some(file)) = (&status.version, &status.configuration) {
        row("version", version.into());
        row("configuration", file.display().into());
    }
    if status.file_differs == Some(true) {
        row(
            "",
            Cell::styled(WARNING, format_args!("{FILE_DIFFERS}; {APPLY_OR_UNDO}")),
        );
    }
    if let Some(left) = status.rollback_in_ms {
        let left = age(left / 1000);
        row(
            "",
            Cell::styled(
                WARNING,
                format_args!("rolls back in {left} unless you run `ripwire confirm`"),
            ),
        );
    }
    let processes = &status.processes;
    row(
        "supervisor",
        processes
            .supervisor
            .map_or("none".into(), |it| process(Some(it), true)),
    );
    row(
        "dataplane",
        process(processes.dataplane, status.dataplane.is_some()),
    );
    row(
        "control",
        process(processes.control, status.kernel.is_some()),
    );
    if let Some(dataplane) = &status.dataplane {
        for (name, value) in super::ports::summary(dataplane) {
            row(&name, value);
        }
    }
    if let Some(kernel) = &status.kernel {
        row("IPv4 snapshot", snapshot(&kernel.ipv4));
        row("IPv6 snapshot", snapshot(&kernel.ipv6));
        if let Some(firewall) = &kernel.firewall {
            row("firewall", super::firewall::summary(firewall));
        }
        if let Some(flows) = &kernel.flows {
            row("flows", super::flows::summary(flows).into());
        }
    }
    if let (Some(rip), Some(kernel)) = (&status.rip, &status.kernel) {
        let (neighbors, routes) = (count(rip.neighbors, "neighbor"), count(rip.routes, "route"));
        row(
            "RIP",
            format!(
                "{neighbors}, {routes}, {} installed{}",
                kernel.installed_routes - kernel.refused_routes.min(kernel.installed_routes),
                if rip.vrfs.is_empty() {
                    ""
                } else {
                    " in all VRFs"
                }
            )
            .into(),
        );
        if let Some(warning) = refused(kernel) {
            row("", warning);
        }
        for vrf in &rip.vrfs {
            let (neighbors, routes) =
                (count(vrf.neighbors, "neighbor"), count(vrf.routes, "route"));
            row(
                &format!("RIP in {}", vrf.name),
                format!("{neighbors}, {routes}, table {}", vrf.table).into(),
            );
        }
    }
    for (name, value) in status.sflow.iter().flat_map(super::sflow::summary) {
        row(name, value);
    }
    out.text(table.take());
    for firewall in status.kernel.iter().flat_map(|kernel| &kernel.firewall) {
        super::firewall::print(out, firewall);
    }
    let handoffs = Vec::from_iter(status.kernel.iter().flat_map(|kernel| &kernel.handoffs));
    super::ports::print_notes(
        out,
        status.dataplane.iter().flat_map(|it| &it.ports),
        &handoffs,
    );
    for handoff in handoffs {
        print_handoff(out, handoff);
    }
    for rules in status.kernel.iter().flat_map(|kernel| &kernel.bypassed) {
        out.line(format_args!(
            "\n{WARNING}The fast path bypasses these rules:{WARNING:#} {}",
            printable(rules)
        ));
    }
    if let Some(kernel) = &status.kernel {
        for (family, snapshot) in [("IPv4", &kernel.ipv4), ("IPv6", &kernel.ipv6)] {
            if let Some(cause) = &snapshot.unlisted {
                out.line(format_args!("\nbpftool shows no {family} routes: {cause}"));
            }
        }
    }
    for packets in status.kernel.iter().flat_map(|kernel| &kernel.undropped) {
        let packets = printable(packets);
        out.line(format_args!("\nLinux, not the fast path, drops {packets}"));
    }
}

fn process(holder: Option<Holder>, answers: bool) -> Cell {
    match holder {
        None => Cell::styled(BAD, "not running"),
        Some(Holder { pid, .. }) if !answers => {
            Cell::styled(BAD, format_args!("pid {pid}, does not answer"))
        }
        Some(Holder { pid, uptime_ms }) => {
            format!("pid {pid}, up {}", age(uptime_ms / 1000)).into()
        }
    }
}

fn snapshot(snapshot: &Snapshot) -> Cell {
    let Snapshot {
        generation,
        prefixes,
        next_hops,
        bytes,
        ..
    } = *snapshot;
    if generation == 0 {
        return Cell::styled(BAD, "none yet");
    }
    let (prefixes, hops) = (count(prefixes, "prefix"), count(next_hops, "next hop"));
    format!(
        "{prefixes}, {hops}, {}B, generation {generation}",
        scaled(bytes as f64)
    )
    .into()
}

fn refused(kernel: &kernel::Status) -> Option<Cell> {
    let routes = count(kernel.refused_routes, "route");
    (kernel.refused_routes > 0).then(|| {
        Cell::styled(
            WARNING,
            format_args!("the kernel has not taken {routes}; the log says why"),
        )
    })
}
