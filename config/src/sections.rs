//! The top of the file and its small sections.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use control::run_dir::RunDir;
use control::{kernel, speaker};
use dataplane::Engine;

use super::filter::Filters;
use super::reader::{Table, Value};
use super::{DEFAULT_RUN_DIR, Settings, Surroundings, interface, warnings};

const DEFAULT_PIN_DIR: &str = "/sys/fs/bpf/ripwire";
const DEFAULT_METRICS_PORT: u16 = 9520;
/// A Unix socket's path holds 107 bytes, and the longest name in the folder takes 16.
const LONGEST_RUN_DIR: usize = 91;
/// What a `cpu_set_t` holds.
const CPUS: usize = 1024;

pub fn read(root: &mut Table, surroundings: &Surroundings) -> Option<Settings> {
    let mut run_dir = PathBuf::from(DEFAULT_RUN_DIR);
    let mut pin_dir = PathBuf::from(DEFAULT_PIN_DIR);
    root.set("run_dir", &mut run_dir, |value| {
        match value.path(surroundings)? {
            path if path.as_os_str().len() <= LONGEST_RUN_DIR => Some(path),
            _ => value.refuse(format_args!(
                "it holds sockets, so its full path must fit in {LONGEST_RUN_DIR} bytes"
            )),
        }
    });
    root.set("pin_dir", &mut pin_dir, |value| value.path(surroundings));

    let mut settings = defaults(run_dir, pin_dir);
    root.set("user", &mut settings.user, |value| {
        match value.is_integer() {
            true => value.integer(0..=u32::MAX - 1).map(|uid| uid.to_string()),
            false => value.parsed::<String>("a user's name or number"),
        }
    });
    root.section("dataplane", |table| read_dataplane(table, &mut settings));
    let (mut filters, mut vrfs) = (Filters::default(), None);
    root.section("rip", |table| {
        super::rip::read(table, &mut settings);
        vrfs = table.get("vrf");
        filters.read(table);
    });
    root.section("control", |table| {
        table.set("group", &mut settings.group, |value| {
            match value.is_integer() {
                true => value.integer(0..=u32::MAX - 1).map(|gid| gid.to_string()),
                false => value.parsed::<String>("a group's name or number"),
            }
        });
    });
    root.section("metrics", |table| {
        table.set("listen", &mut settings.metrics, |value| {
            value.parsed::<SocketAddr>(
                r#"an address and a port, such as "127.0.0.1:9520" or "[::]:9520""#,
            )
        });
        if table.get("enabled").and_then(Value::boolean) == Some(false) {
            settings.metrics = None;
        }
    });
    root.section("sflow", |table| settings.sflow = super::sflow::read(table));

    let mut ignored = Vec::new();
    if let Some(value) = root.get("ignore_interfaces") {
        value.list(|item| interface::name(&item, &mut ignored));
    }
    settings.kernel.fast_path.ignored_interfaces = ignored.clone();
    settings.dataplane.ignored_interfaces = ignored.clone();
    settings.speaker.ignored_interfaces = ignored;

    let listed = root.require("interface")?;
    let mut names = Vec::new();
    let interfaces = (listed.clone()).list(|item| {
        item.table(|table| {
            interface::read(
                table,
                &mut names,
                &settings.speaker.rip.timers,
                &filters,
                surroundings,
            )
        })
    })?;
    if interfaces.is_empty() {
        return listed.refuse("a router needs at least one [[interface]]");
    }
    for interface in interfaces {
        if !interface.optional {
            settings
                .required_interfaces
                .push(interface.rip.name.clone());
        }
        let described = (interface.description).map(|text| (interface.rip.name.clone(), text));
        settings.descriptions.extend(described);
        settings.kernel.weights.push(interface.weight);
        let found = warnings::of_interface(&interface.rip, interface.states_ripng);
        settings.warnings.extend(found);
        (settings.warnings).extend(warnings::of_split_horizon(&interface.rip));
        let summaries = interface.rip.summaries.iter().map(|it| it.trunc());
        let defaults = interface.rip.default_routes.iter().map(|it| it.prefix);
        settings.kernel.originated.extend(summaries.chain(defaults));
        settings.speaker.rip.interfaces.push(interface.rip);
    }
    settings.kernel.watched = settings.speaker.rip.watched().collect();
    settings.warnings.extend(warnings::of_count(&names));
    settings.kernel.fast_path.interfaces = names.clone();
    settings.dataplane.interfaces = names;
    if let Some(tables) = vrfs {
        super::vrf::read(tables, &mut settings);
    }
    (settings.warnings).extend(warnings::of_prefixes(&settings.speaker));
    Some(settings)
}

fn defaults(run_dir: PathBuf, pin_dir: PathBuf) -> Settings {
    Settings {
        run_dir: RunDir(run_dir.clone()),
        user: None,
        group: None,
        metrics: Some((Ipv4Addr::LOCALHOST, DEFAULT_METRICS_PORT).into()),
        sflow: None,
        required_interfaces: Vec::new(),
        descriptions: Default::default(),
        warnings: Vec::new(),
        dataplane: dataplane::Settings {
            run_dir: run_dir.clone(),
            pin_dir: pin_dir.clone(),
            engine: Engine::Auto,
            cpus: Vec::new(),
            busy_poll: false,
            trust_veth_peers: false,
            trust_untagged_links: false,
            accelerate_firewall: false,
            interfaces: Vec::new(),
            ignored_interfaces: Vec::new(),
        },
        kernel: kernel::Settings {
            fast_path: kernel::FastPathSettings {
                pin_dir,
                interfaces: Vec::new(),
                ignored_interfaces: Vec::new(),
                accelerate_firewall: false,
                bypass_firewall: false,
                bypass_nat: false,
                route_maps: kernel::RouteMaps::Auto,
            },
            run_dir: run_dir.clone(),
            table: kernel::TableId::MAIN,
            protocol: kernel::Protocol::RIP,
            metric: None,
            weights: Vec::new(),
            redistribute: Vec::new(),
            filters: Vec::new(),
            originated: Vec::new(),
            watched: Vec::new(),
            vrfs: Default::default(),
        },
        speaker: speaker::Settings {
            run_dir,
            rip: rip::Config::default(),
            vrfs: Default::default(),
            ignored_interfaces: Vec::new(),
        },
    }
}

fn read_dataplane(table: &mut Table, settings: &mut Settings) {
    let Settings {
        dataplane, kernel, ..
    } = settings;
    table.set("engine", &mut dataplane.engine, |value| {
        value.keyword(&[
            ("auto", Engine::Auto),
            ("afxdp", Engine::Afxdp),
            ("xdp", Engine::Xdp),
        ])
    });
    table.set("cpus", &mut dataplane.cpus, |value| {
        let mut seen = [false; CPUS];
        value.list(|item| match item.clone().integer(0..=CPUS - 1)? {
            cpu if std::mem::replace(&mut seen[cpu], true) => {
                item.refuse(format_args!("CPU {cpu} is listed twice"))
            }
            cpu => Some(cpu),
        })
    });
    table.set("busy_poll", &mut dataplane.busy_poll, Value::boolean);
    table.set(
        "accelerate_firewall",
        &mut kernel.fast_path.accelerate_firewall,
        Value::boolean,
    );
    dataplane.accelerate_firewall = kernel.fast_path.accelerate_firewall;
    table.set(
        "bypass_firewall",
        &mut kernel.fast_path.bypass_firewall,
        Value::boolean,
    );
    table.set(
        "bypass_nat",
        &mut kernel.fast_path.bypass_nat,
        Value::boolean,
    );
    table.set(
        "trust_veth_peers",
        &mut dataplane.trust_veth_peers,
        Value::boolean,
    );
    table.set(
        "trust_untagged_links",
        &mut dataplane.trust_untagged_links,
        Value::boolean,
    );
    table.set(
        "route_maps",
        &mut kernel.fast_path.route_maps,
        |value| match value.as_boolean() {
            Some(true) => Some(kernel::RouteMaps::Always),
            Some(false) => Some(kernel::RouteMaps::Never),
            None if value.is_word("auto") => Some(kernel::RouteMaps::Auto),
            None => value.expected(r#""auto", or true or false without quotes"#),
        },
    );
}
