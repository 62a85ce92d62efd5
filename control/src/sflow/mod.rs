//! The sFlow agent's task: it gathers packet samples and counters, and sends them to the collectors.

mod collector;
mod counters;
mod packets;

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use sflow::Agent;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use tracing::warn;

use self::collector::Collector;
use self::packets::Sampler;
use crate::api::report;
use crate::configuration::Sflow;
use crate::instance::Instance;

/// The pause between two readings of the ring. It bounds the samples of a second, and so leaves RIP its time.
const PAUSE: Duration = Duration::from_millis(50);
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Runs an agent whenever the configuration in force has one.
pub async fn serve(instance: Rc<Instance>) {
    let mut in_force = instance.in_force.subscribe();
    // A predecessor may have sampled. Hardly any has, so this takes no thread.
    if instance.settings().sflow.is_none() {
        stop_sampling_now(pin_dir(&instance));
    }
    while (in_force.wait_for(|it| it.settings.sflow.is_some()).await).is_ok() {
        Box::pin(Exporter::default().run(&instance)).await;
        instance.sflow.take();
        stop_sampling(&instance).await;
    }
}

fn pin_dir(instance: &Instance) -> PathBuf {
    instance.settings().kernel.fast_path.pin_dir.clone()
}

async fn stop_sampling(instance: &Instance) {
    let pin_dir = pin_dir(instance);
    let _the_process_is_ending = spawn_blocking(|| stop_sampling_now(pin_dir)).await;
}

fn stop_sampling_now(pin_dir: PathBuf) {
    if let Err(cause) = Sampler::stop(pin_dir) {
        warn!("cannot stop sFlow's sampling: {cause}");
    }
}

/// It outlasts a reload, and so do its sequence numbers.
#[derive(Default)]
struct Exporter {
    agent: Agent,
    sampler: Option<Sampler>,
    collectors: Vec<Collector>,
    /// The agent's address if none is configured. Collectors know the router by it, so it is chosen once.
    first_source: Option<IpAddr>,
    report: report::Sflow,
}

impl Exporter {
    async fn run(mut self, instance: &Instance) {
        let (mut applied, mut kept_up, mut polled) = (None, None, None);
        let mut in_force = instance.in_force.subscribe();
        while let Some(settings) = &instance.settings().sflow {
            let is_new = applied.as_ref() != Some(settings);
            if is_new {
                self.configure(settings, instance).await;
                applied = Some(settings.clone());
            }
            if is_due(&mut kept_up, UPKEEP_INTERVAL) || is_new {
                self.keep_up(settings, instance).await;
            }
            let interval = settings.polling_interval;
            if !interval.is_zero() && is_due(&mut polled, interval) {
                match counters::read(instance).await {
                    Ok(all) => all.iter().for_each(|it| self.agent.add_counters(it)),
                    Err(cause) => warn!("sFlow leaves out one report of the counters: {cause}"),
                }
            }
            self.report.agent_address = settings.agent_address.or(self.first_source);
            self.send(settings).await;
            self.report.collectors = self.collectors.iter().map(Collector::report).collect();
            instance.sflow.replace(Some(self.report.clone()));
            let _is_time = timeout(PAUSE, in_force.changed()).await;
        }
        if let Some(settings) = &applied {
            self.send(settings).await;
        }
    }

    async fn configure(&mut self, settings: &Sflow, instance: &Instance) {
        let mut old = std::mem::take(&mut self.collectors);
        for &address in &settings.collectors {
            let kept = old.extract_if(.., |it| it.address == address).next();
            (self.collectors).push(kept.unwrap_or_else(|| Collector::new(address)));
        }
        if !old.is_empty() {
            self.first_source = None;
        }
        self.report.sampling_rate = settings.sampling_rate;
        self.report.polling_interval_ms = settings.polling_interval.as_millis() as u64;
        if settings.sampling_rate == 0 {
            (self.sampler, self.report.error) = (None, None);
            stop_sampling(instance).await;
        } else if let Some(sampler) = &self.sampler {
            sampler.set_rate(settings.sampling_rate);
        }
    }

    /// Makes up for what was missing, and forgets what is gone.
    async fn keep_up(&mut self, settings: &Sflow, instance: &Instance) {
        self.collectors.iter_mut().for_each(Collector::connect);
        self.first_source =
            (self.first_source).or_else(|| self.collectors.iter().find_map(Collector::source));

        self.sampler.take_if(|it| !it.is_current());
        if self.sampler.is_none() && settings.sampling_rate != 0 {
            self.start_sampling(pin_dir(instance), settings.sampling_rate)
                .await;
        }

        let links = instance.kernel.interfaces();
        let links = links.borrow();
        (self.agent).retain_sources(|index| {
            links
                .binary_search_by_key(&index, |it| it.link.index)
                .is_ok()
        });
    }

    async fn start_sampling(&mut self, pin_dir: PathBuf, rate: u32) {
        use dataplane::Error::{LayoutVersion, MapsNotReady};
        match spawn_blocking(move || Sampler::start(pin_dir, rate)).await {
            Ok(Ok(sampler)) => (self.sampler, self.report.error) = (Some(sampler), None),
            // The dataplane process is about to make the maps.
            Ok(Err(MapsNotReady(_) | LayoutVersion { .. })) => {}
            Ok(Err(cause)) => {
                let error = Some(cause.to_string());
                if self.report.error != error {
                    warn!("sFlow samples no packets for now: {cause}");
                }
                self.report.error = error;
            }
            Err(_the_process_is_ending) => {}
        }
    }

    /// Sends what the agent has, with the packet samples that wait.
    async fn send(&mut self, settings: &Sflow) {
        if let Some(sampler) = &mut self.sampler {
            self.report.samples_lost += sampler.drain(&mut self.agent, settings.header_bytes);
        }
        // Without an address no collector has a socket, and every datagram is lost.
        let address = (self.report.agent_address).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        for datagram in self.agent.take(address, linux::clock::uptime()) {
            let mut is_sent = false;
            for collector in &mut self.collectors {
                is_sent |= collector.send(&datagram.bytes);
            }
            if is_sent {
                self.report.packet_samples += u64::from(datagram.packet_samples);
                self.report.counter_samples += u64::from(datagram.counter_samples);
            } else {
                self.report.samples_lost += u64::from(datagram.packet_samples);
            }
            tokio::task::consume_budget().await;
        }
    }
}

/// Whether an interval has passed since `last`, which then moves on by just that much.
fn is_due(last: &mut Option<Instant>, interval: Duration) -> bool {
    *last = match *last {
        Some(last) if last.elapsed() < interval => return false,
        Some(last) if last.elapsed() < 2 * interval => Some(last + interval),
        _ => Some(Instant::now()),
    };
    true
}
