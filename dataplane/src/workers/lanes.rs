//! Keeps the lanes true to a plan, and in the store, binding and closing as few sockets as it can.

use std::io;
use std::time::{Duration, Instant};

use forward::{Reason, find_port};
use tracing::{info, warn};

use super::lane::{Lane, await_release};
use super::plan::Plan;
use crate::error::Error;
use crate::ports::{NativePort, Ports};
use crate::xsk::{BindOptions, Binding, Mode};
use crate::{Maps, SocketStore};

/// Trying disturbs a zero-copy card, so even a failure that may pass waits long.
const FAILURE_RETRY: Duration = Duration::from_secs(60);

struct Failure {
    ports: Vec<NativePort>,
    options: BindOptions,
    cause: String,
    /// `None` when the kernel has refused the request as such, and would again.
    retry_at: Option<Instant>,
}

pub struct Lanes {
    /// Those that no worker runs.
    pub idle: Vec<Lane>,
    store: Option<SocketStore>,
    failures: Vec<Failure>,
}

impl Lanes {
    /// Starts with what an earlier process has left in the store.
    pub fn resume(store: Option<SocketStore>, maps: &Maps) -> Self {
        let count = |binding: Binding, frames| {
            if let Some((slot, _)) = find_port(maps, binding.ifindex) {
                (maps.queue(slot, binding.queue)).count(Reason::WorkerOverrun, frames);
            }
        };
        let resumed = std::iter::from_fn(|| store.as_ref()?.take())
            .map(|(description, files)| Lane::resume(&description, files, count))
            .collect::<io::Result<Vec<_>>>();
        let idle = resumed.unwrap_or_else(|error| {
            info!(
                "the earlier AF_XDP sockets cannot be taken over, so new ones are bound: {error}"
            );
            Vec::new()
        });
        store.iter().for_each(SocketStore::clear);
        idle.iter().for_each(|lane| save(lane, store.as_ref()));
        Self {
            idle,
            store,
            failures: Vec::new(),
        }
    }

    pub fn has_zero_copy(&self) -> bool {
        (self.idle.iter()).any(|lane| lane.options.mode == Mode::ZeroCopy)
    }

    /// Lets [`Lanes::arrange`] try again what has failed.
    pub fn forget_failures(&mut self) {
        self.failures.clear();
    }

    /// Takes the first of the plan's bind options that work. Otherwise no socket is left, and the error says why.
    pub fn arrange(&mut self, plan: &Plan, ports: &mut Ports) -> Result<BindOptions, String> {
        self.failures.retain(|failure| {
            failure.ports == plan.ports && failure.retry_at.is_none_or(|at| Instant::now() < at)
        });
        let mut cause = String::new();
        for &options in &plan.bind_options {
            if let Some(failure) = self.failures.iter().find(|it| it.options == options) {
                cause.clone_from(&failure.cause);
                continue;
            }
            match self.arrange_as(plan, options, ports) {
                Ok(()) => return Ok(options),
                Err(error) => {
                    cause = error.to_string();
                    self.note_failure(plan, options, &error);
                }
            }
        }
        self.close(ports);
        Err(cause)
    }

    pub fn note_failure(&mut self, plan: &Plan, options: BindOptions, error: &Error) {
        let is_final = matches!(error, Error::System { cause, .. }
            if matches!(cause.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)));
        self.failures.push(Failure {
            ports: plan.ports.clone(),
            options,
            cause: error.to_string(),
            retry_at: (!is_final).then(|| Instant::now() + FAILURE_RETRY),
        });
    }

    fn arrange_as(
        &mut self,
        plan: &Plan,
        options: BindOptions,
        ports: &mut Ports,
    ) -> Result<(), Error> {
        let wanted = plan.lanes(options)?;
        // A socket closes only once the store has let go of it too.
        self.store.iter().for_each(SocketStore::clear);
        self.idle = (self.idle.drain(..))
            .filter_map(|lane| {
                let plan = wanted.get(lane.number as usize)?;
                lane.trim_to(plan, options)
            })
            .collect();
        if options.mode == Mode::ZeroCopy {
            ports.set_zero_copy(true)?;
        }
        for plan in &wanted {
            let lane = match self.idle.iter().position(|it| it.number == plan.number) {
                Some(index) => &mut self.idle[index],
                None => self.idle.push_mut(Lane::new(plan, options)?),
            };
            lane.complete(plan)?;
            // One by one, so that a process which is killed for taking long has still got somewhere.
            save(lane, self.store.as_ref());
        }
        ports.set_zero_copy(options.mode == Mode::ZeroCopy)?;
        Ok(())
    }

    pub fn close(&mut self, ports: &mut Ports) {
        self.store.iter().for_each(SocketStore::clear);
        let zero_copy: Vec<_> = (self.idle.drain(..))
            .filter(|lane| lane.options.mode == Mode::ZeroCopy)
            .flat_map(|lane| lane.sockets)
            .map(|socket| socket.binding())
            .collect();
        let _somebody_else_has_the_queue = zero_copy.into_iter().try_for_each(await_release);
        let _only_a_ban_can_fail = ports.set_zero_copy(false);
    }
}

fn save(lane: &Lane, store: Option<&SocketStore>) {
    if let Some(Err(error)) = store.map(|store| lane.save(store)) {
        warn!("some AF_XDP sockets will not outlive this process: {error}");
    }
}
