//! Prometheus's endpoint. It speaks just enough HTTP for one bounded `GET` on each connection.

mod families;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::api::Refusal;
use crate::instance::{Instance, gather};

const LONGEST_REQUEST: u64 = 8 << 10;
const MOST_CLIENTS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(5);
/// Each client is followed by a pause, so that no flood of them can keep RIP from its work.
const PAUSE: Duration = Duration::from_millis(20);

/// Serves at the address that the configuration in force names, if it names one.
pub async fn serve(instance: Rc<Instance>) {
    let mut in_force = instance.in_force.subscribe();
    loop {
        let address = instance.settings().metrics;
        let listening = async {
            match address {
                Some(address) => listen(address, &instance).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            _ = listening => {}
            _ = in_force.wait_for(|new| new.settings.metrics != address) => {}
        }
    }
}

async fn listen(address: SocketAddr, instance: &Rc<Instance>) -> Infallible {
    let mut bound = TcpListener::bind(address).await;
    if let Err(cause) = &bound {
        warn!(
            "no metrics for now: cannot listen on {address}: {cause}; see `listen` under [metrics]"
        );
    }
    let listener = loop {
        if let Ok(listener) = bound {
            break listener;
        }
        sleep(RETRY).await;
        bound = TcpListener::bind(address).await;
    };
    info!("metrics are at http://{address}/metrics");

    let places = Arc::new(Semaphore::new(MOST_CLIENTS));
    loop {
        if let Ok(place) = Arc::clone(&places).acquire_owned().await
            && let Ok((stream, _)) = listener.accept().await
        {
            let instance = Rc::clone(instance);
            spawn_local(async move {
                let _ = timeout(PATIENCE, respond(stream, &instance)).await;
                drop(place);
            });
        }
        sleep(PAUSE).await;
    }
}

async fn respond(mut stream: TcpStream, instance: &Instance) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(LONGEST_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines
        .next_line()
        .await?
        .is_some_and(|header| !header.is_empty())
    {}

    let (status, body) = match request.split([' ', '?']).collect::<Vec<_>>()[..] {
        ["GET", "/metrics", ..] => match page(instance).await {
            Ok(page) => ("200 OK", page),
            Err(cause) => ("503 Service Unavailable", format!("{cause}\n")),
        },
        _ => ("404 Not Found", "ripwire answers GET /metrics\n".to_owned()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await
}

async fn page(instance: &Instance) -> Result<String, Refusal> {
    let reports = families::Reports {
        status: gather::status(instance).await?,
        interfaces: gather::interfaces(instance).await?,
        counters: gather::counters(instance).await?,
        neighbors: instance.speaker.neighbors().await?,
    };
    families::encode(&reports).map_err(Refusal::failed)
}
