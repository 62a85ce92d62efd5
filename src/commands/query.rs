//! `ripwire query`: another router's table.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use control::api::{Client, Error, Refusal};
use control::speaker;
use control::speaker::report::{QueriedRoute, Query};
use ipnet::IpNet;

use crate::arguments;
use crate::output::{Cell, Output, Table};

#[derive(clap::Args)]
pub struct Options {
    /// The router's address; a link-local one with its interface, as in fe80::1%eth0
    #[arg(value_parser = scoped_address)]
    router: (IpAddr, Option<String>),
    /// Ask about these prefixes only
    #[arg(value_name = "PREFIX", value_parser = arguments::prefix)]
    prefixes: Vec<IpNet>,
    /// The VRF that the router is in, where no interface tells
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// How long to wait for the first answer
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = arguments::duration)]
    timeout: Duration,
}

fn scoped_address(text: &str) -> Result<(IpAddr, Option<String>), &'static str> {
    let (address, interface) = match text.split_once('%') {
        Some((address, interface)) => (address, Some(interface.to_owned())),
        None => (text, None),
    };
    let address = address
        .parse()
        .map_err(|_| "expected an address, such as 192.0.2.1 or fe80::1%eth0")?;
    Ok((address, interface))
}

pub fn run(options: Options, file: &Path, out: &mut Output) -> anyhow::Result<()> {
    let (router, interface) = options.router;
    let query = Query {
        router,
        interface,
        vrf: options.vrf,
        prefixes: options.prefixes,
        timeout_ms: options.timeout.as_millis() as u64,
    };
    let routes = match config::locate(file).map(|it| Client::new(&it).query(query.clone())) {
        Err(config::Failure::NotPermitted(_))
        | Ok(Err(
            Error::NotRunning(_) | Error::Closed(_) | Error::Refused(Refusal::NotPermitted),
        )) => ask_alone(query, file)?,
        answer => answer??,
    };
    out.report(&routes, |out, routes| {
        let mut table = Table::new(["PREFIX", ">METRIC", ">TAG", "NEXT HOP"]);
        for route in routes {
            table.row([
                route.prefix.into(),
                route.metric.into(),
                route.tag.into(),
                Cell::optional(route.next_hop),
            ]);
        }
        out.text(table.take());
    });
    Ok(())
}

/// The file is wanted only for its keys, so a machine without one may ask too.
fn ask_alone(query: Query, file: &Path) -> anyhow::Result<Vec<QueriedRoute>> {
    let mut handicaps = Vec::from_iter(lack_of_port(query.router));
    let settings = match config::load(file) {
        Ok((_, settings)) => Some(settings.speaker),
        Err(config::Failure::NotPermitted(_)) => {
            handicaps.push(
                "this user cannot read the keys, so the question was not signed (run this as root)"
                    .into(),
            );
            None
        }
        Err(_) if !file.exists() => None,
        Err(invalid) => return Err(invalid.into()),
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    match runtime.block_on(speaker::query_alone(settings.as_ref(), query)) {
        Err(speaker::Error::NoAnswer(router)) if !handicaps.is_empty() => {
            bail!("no answer from {router}: {}", handicaps.join("; "))
        }
        answer => Ok(answer?),
    }
}

/// Why this process cannot ask from the RIP port, if it cannot.
fn lack_of_port(router: IpAddr) -> Option<String> {
    let own: SocketAddr = match router {
        IpAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 520).into(),
        IpAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 521).into(),
    };
    let obstacle = match UdpSocket::bind(own).err()?.kind() {
        ErrorKind::PermissionDenied => "which this user may not use (run this as root)",
        ErrorKind::AddrInUse => "which another daemon has here",
        _ => return None,
    };
    let port = own.port();
    Some(format!(
        "BIRD and some others answer only UDP port {port}, {obstacle}"
    ))
}
