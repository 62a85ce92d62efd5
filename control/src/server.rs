//! The control socket: one request and one answer for each connection, each a line of JSON.
//! Only a trace goes on after its answer.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::api::{Refusal, Request, UNKNOWN_REQUEST};
use crate::instance::{Instance, filtered, gather, routes};
use crate::kernel::report::{Lookup, RouteQuery};
use crate::speaker::report::Traced;

/// How long a client may take to send its request, and again to read the answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// What one kind of client may do. Each has its own places, so that readers cannot crowd out the
/// supervisor's probes.
struct Allowance {
    may_change: bool,
    longest_request: u64,
    places: Arc<Semaphore>,
}

/// Opens the socket to its owner, and to a group if one is given.
pub fn listen(path: &Path, group: Option<u32>) -> io::Result<std::os::unix::net::UnixListener> {
    let _ = fs::remove_file(path);
    let listener = std::os::unix::net::UnixListener::bind(path)?;
    listener.set_nonblocking(true)?;
    chown(path, None, group)?;
    let mode = if group.is_some() { 0o660 } else { 0o600 };
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(listener)
}

pub(crate) async fn serve(listener: UnixListener, instance: Rc<Instance>) {
    let owners = Rc::new(Allowance {
        may_change: true,
        longest_request: 32 << 20,
        places: Arc::new(Semaphore::new(256)),
    });
    let readers = Rc::new(Allowance {
        may_change: false,
        longest_request: 4 << 10,
        places: Arc::new(Semaphore::new(16)),
    });
    let own_user = rustix::process::geteuid().as_raw();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(cause) => {
                warn!("cannot accept on the control socket: {cause}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let is_owner = (stream.peer_cred()).is_ok_and(|peer| [0, own_user].contains(&peer.uid()));
        let allowance = Rc::clone(if is_owner { &owners } else { &readers });
        let Ok(place) = Arc::clone(&allowance.places).try_acquire_owned() else {
            continue;
        };
        let instance = Rc::clone(&instance);
        spawn_local(async move {
            // A client that goes away has only itself to tell.
            let _ = converse(stream, &allowance, &instance).await;
            drop(place);
        });
    }
}

async fn converse(
    mut stream: UnixStream,
    allowance: &Allowance,
    instance: &Instance,
) -> io::Result<()> {
    let mut line = Vec::new();
    let mut bounded = BufReader::new((&mut stream).take(allowance.longest_request));
    timeout(PATIENCE, bounded.read_until(b'\n', &mut line)).await??;
    let mut trace = None;
    let answer = match admit(&line, allowance) {
        Ok(request) => answer(request, instance, &mut trace).await,
        Err(refusal) => Err(refusal),
    };
    timeout(PATIENCE, send(&mut stream, &answer)).await??;
    match trace {
        Some(packets) => relay(packets, stream).await,
        None => Ok(()),
    }
}

async fn send(stream: &mut UnixStream, value: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    stream.write_all(&line).await
}

/// A reader may pause for as long as it likes, since the speaker never waits for it.
async fn relay(mut packets: mpsc::Receiver<Traced>, mut stream: UnixStream) -> io::Result<()> {
    loop {
        let packet = tokio::select! {
            packet = packets.recv() => packet,
            _hung_up = stream.read_u8() => None,
        };
        match packet {
            Some(packet) => send(&mut stream, &packet).await?,
            None => return Ok(()),
        }
    }
}

fn admit(line: &[u8], allowance: &Allowance) -> Result<Request, Refusal> {
    if line.len() as u64 == allowance.longest_request {
        let limit = allowance.longest_request;
        return Err(Refusal::Failed(format!(
            "the request is longer than {limit} bytes"
        )));
    }
    // serde's own message may quote the request, and so a secret.
    let request: Request =
        serde_json::from_slice(line).map_err(|_| Refusal::failed(UNKNOWN_REQUEST))?;
    if allowance.may_change || request.only_reads() {
        Ok(request)
    } else {
        Err(Refusal::NotPermitted)
    }
}

/// `trace` takes the packets that are to follow the answer.
async fn answer(
    request: Request,
    instance: &Instance,
    trace: &mut Option<mpsc::Receiver<Traced>>,
) -> Result<Box<RawValue>, Refusal> {
    fn json(report: impl Serialize) -> Result<Box<RawValue>, Refusal> {
        serde_json::value::to_raw_value(&report).map_err(Refusal::failed)
    }
    match request {
        Request::Ping => json(instance.ping().await?),
        Request::Status => json(gather::status(instance).await?),
        Request::Routes(filter, after) => json(routes::page(instance, &filter, after).await?),
        Request::Flows(filter) => {
            let list = instance.kernel.flows(filter).await?;
            json(list.ok_or_else(|| Refusal::failed("the flows' thread does not answer"))?)
        }
        Request::RuleFor(packet) => json(instance.kernel.rule_for(packet).await?),
        Request::RouteGet(destination) => {
            json(route_get(instance, RouteQuery::to(destination)).await?)
        }
        Request::RouteGetFor(query) => json(route_get(instance, query).await?),
        Request::Neighbors => json(instance.speaker.neighbors().await?),
        Request::Interfaces => json(gather::interfaces(instance).await?),
        Request::Counters => json(instance.counters_since_cleared().await?),
        Request::Totals => json(gather::counters(instance).await?),
        Request::Announced(selection, after) => {
            instance.check_selection(&selection).await?;
            json(instance.speaker.announced(&selection, after).await?)
        }
        Request::Filtered(selection, kind, after) => {
            json(filtered::page(instance, &selection, kind, after).await?)
        }
        Request::TraceRip(selection) => {
            instance.check_selection(&selection).await?;
            *trace = Some(instance.speaker.trace(&selection).await?);
            json(())
        }
        Request::ClearRoutes(selection) => json(instance.clear_routes(&selection).await?),
        Request::ClearNeighbors(selection) => json(instance.clear_neighbors(&selection).await?),
        Request::ClearCounters(only) => json(instance.clear_counters(only).await?),
        Request::Query(query) => json(instance.speaker.query(query).await?),
        Request::Reload(source, confirm_within) => {
            json(instance.reload(source, confirm_within).await?)
        }
        Request::RehearseReload(source) => json(instance.rehearse_reload(source).await?),
        Request::Configuration => json(instance.listing()),
        Request::Confirm => json(instance.confirm().await?),
        Request::Drain(draining) => json(instance.drain(draining).await?),
        Request::LogLevel(level) => json(linux::log_level::adjust(level)),
        Request::Save => json(instance.speaker.save().await?),
    }
}

async fn route_get(instance: &Instance, query: RouteQuery) -> Result<Option<Lookup>, Refusal> {
    (instance.kernel.route_get(query).await?).map_err(Refusal::Failed)
}
