//! What the simulator asks of a router.

use std::time::Duration;

use ripwire_rip::{Config, Datagram, Link, Now, RouteChange, Router, Transmit};

pub enum Input<'a> {
    Links(Vec<Link>),
    Config(Config),
    Datagram(Datagram<'a>),
    Timeout,
    /// The process is replaced, by way of its saved state.
    Restart(Vec<Link>),
}

#[derive(Default)]
pub struct Output {
    pub transmits: Vec<Transmit>,
    pub changes: Vec<RouteChange>,
    pub due: Option<Duration>,
}

pub trait Speaker {
    /// Whether it uses all of several equal paths.
    const MULTIPATH: bool;

    fn new(config: Config, now: Now, seed: u64) -> Self;
    fn handle(&mut self, now: Now, input: Input<'_>) -> Output;
}

pub struct Ripwire(Router);

impl Speaker for Ripwire {
    const MULTIPATH: bool = true;

    fn new(config: Config, now: Now, seed: u64) -> Self {
        Self(Router::new(config, now, seed))
    }

    fn handle(&mut self, now: Now, input: Input<'_>) -> Output {
        let router = &mut self.0;
        match input {
            Input::Links(links) => router.set_links(now, links),
            Input::Config(config) => router.reconfigure(now, config),
            Input::Datagram(datagram) => router.handle_datagram(now, datagram),
            Input::Timeout => router.handle_timeout(now),
            Input::Restart(links) => {
                let saved = router.save(now);
                *router = Router::new(router.config().clone(), now, now.unix_time);
                router.set_links(now, links);
                let later = Now {
                    uptime: now.uptime + Duration::from_millis(1),
                    ..now
                };
                router.resume(later, &saved).unwrap();
            }
        }
        while router.poll_event().is_some() {}
        Output {
            transmits: std::iter::from_fn(|| router.poll_transmit(now)).collect(),
            changes: std::iter::from_fn(|| router.poll_route_change()).collect(),
            due: router.poll_timeout(),
        }
    }
}
