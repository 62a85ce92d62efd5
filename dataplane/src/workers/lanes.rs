//! Keeps the lanes true to a plan, and in the store, binding and closing as few sockets as it can.

use std::io;
use std::time::{Duration, Instant};

use forward::{Reason, find_port};
use tracing::{info, warn};

use super::lane::{Lane, await_release};
use super::plan::Plan;
use crate::error::Error;
use crate::ports::{NativePort, Ports};
use crate::xsk::{Binding, Form, Mode};
use crate::{Maps, SocketStore};

/// Trying disturbs a zero-copy card, so even a failure that may pass waits long.
const FAILURE_RETRY: Duration = Duration::from_secs(60);

struct Failure {
    ports: Vec<NativePort>,
    form: Form,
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
            .collect::<io::Result<_>>();
        let idle = resumed.unwrap_or_else(|error| {
            info!(
                "the earlier AF_XDP sockets cannot be taken over, so new ones are bound: {error}"
            );
            Vec::new()
        });
        let lanes = Self {
            idle,
            store,
            failures: Vec::new(),
        };
        lanes.save();
        lanes
    }

    pub fn has_zero_copy(&self) -> bool {
        (self.idle.iter()).any(|lane| lane.form.mode == Mode::ZeroCopy)
    }

    /// Lets [`Lanes::arrange`] try again what has failed.
    pub fn forget_failures(&mut self) {
        self.failures.clear();
    }

    /// Takes the first of the plan's forms that works. Otherwise no socket is left, and the error says why.
    pub fn arrange(&mut self, plan: &Plan, ports: &mut Ports) -> Result<Form, String> {
        self.failures.retain(|failure| {
            failure.ports == plan.ports && failure.retry_at.is_none_or(|at| Instant::now() < at)
        });
        let mut cause = String::new();
        for &form in &plan.forms {
            if let Some(failure) = self.failures.iter().find(|it| it.form == form) {
                cause.clone_from(&failure.cause);
                continue;
            }
            match self.arrange_as(plan, form, ports) {
                Ok(()) => return Ok(form),
                Err(error) => {
                    cause = error.to_string();
                    self.note_failure(plan, form, &error);
                }
            }
        }
        self.close(ports);
        Err(cause)
    }

    pub fn note_failure(&mut self, plan: &Plan, form: Form, error: &Error) {
        let is_final = matches!(error, Error::System { cause, .. }
            if matches!(cause.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)));
        self.failures.push(Failure {
            ports: plan.ports.clone(),
            form,
            cause: error.to_string(),
            retry_at: (!is_final).then(|| Instant::now() + FAILURE_RETRY),
        });
    }

    fn arrange_as(&mut self, plan: &Plan, form: Form, ports: &mut Ports) -> Result<(), Error> {
        let wanted = plan.lanes(form)?;
        // A socket closes only once the store has let go of it too.
        self.store.iter().for_each(SocketStore::clear);
        self.idle = (self.idle.drain(..))
            .filter_map(|lane| {
                let plan = wanted.get(lane.number as usize)?;
                lane.trim_to(plan, form)
            })
            .collect();
        if form.mode == Mode::ZeroCopy {
            ports.set_zero_copy(true);
        }
        for plan in &wanted {
            match self.idle.iter_mut().find(|it| it.number == plan.number) {
                Some(lane) => lane.complete(plan)?,
                None => self.idle.push_mut(Lane::new(plan, form)?).complete(plan)?,
            }
        }
        ports.set_zero_copy(form.mode == Mode::ZeroCopy);
        self.save();
        Ok(())
    }

    pub fn close(&mut self, ports: &mut Ports) {
        self.store.iter().for_each(SocketStore::clear);
        let zero_copy: Vec<_> = (self.idle.drain(..))
            .filter(|lane| lane.form.mode == Mode::ZeroCopy)
            .flat_map(|lane| lane.sockets)
            .map(|socket| socket.binding())
            .collect();
        let _somebody_else_has_the_queue = zero_copy.into_iter().try_for_each(await_release);
        ports.set_zero_copy(false);
    }

    fn save(&self) {
        let Some(store) = &self.store else { return };
        store.clear();
        if let Err(error) = self.idle.iter().try_for_each(|lane| lane.save(store)) {
            warn!("the AF_XDP sockets will not outlive this process: {error}");
            store.clear();
        }
    }
}
