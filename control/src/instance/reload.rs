//! Changing the configuration of a running router, and changing it back.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{error, info, warn};

use super::{InForce, Instance};
use crate::api::Refusal;
use crate::api::report::Reloaded;
use crate::configuration::{Accepted, Listing, Rollback, Settings, Source};
use crate::run_dir::Role;
use linux::clock::uptime;

const LONGEST_TRIAL: Duration = Duration::from_secs(24 * 60 * 60);
/// Attaching to a card can reset it.
const ATTACH_PATIENCE: Duration = Duration::from_secs(30);
const ROLLBACK_RETRY: Duration = Duration::from_secs(5);

impl Instance {
    /// A reload without a time limit also confirms an earlier one that had one.
    pub async fn reload(
        &self,
        source: Source,
        confirm_within: Option<Duration>,
    ) -> Result<Reloaded, Refusal> {
        let _changing = self.changing.lock().await;
        if confirm_within.is_some_and(|limit| limit > LONGEST_TRIAL) {
            return Err(Refusal::failed("the time to confirm is 24 hours at most"));
        }
        let old = self.in_force.borrow().clone();
        let rollback_cancelled = old.accepted.rollback.is_some() && confirm_within.is_none();
        // After a run of trials, the last configuration that was confirmed is the one to trust.
        let to = (old.accepted.rollback).map_or(old.accepted.source, |rollback| rollback.to);
        let rollback = confirm_within.map(|limit| Rollback {
            to,
            due: uptime() + limit,
        });
        let new = self.interpret(Accepted { source, rollback })?;
        self.check(&old.settings, &new.settings)?;
        // Saved first, so that a process that starts from now on agrees with the others.
        save(&new)?;
        let report = self.apply(new).await?;
        if rollback_cancelled {
            warn!("{}", Reloaded::CANCELLATION);
        }
        Ok(Reloaded {
            rollback_cancelled,
            ..report
        })
    }

    /// What a reload without a time limit would report, unless the dataplane refused it.
    pub async fn rehearse_reload(&self, source: Source) -> Result<Reloaded, Refusal> {
        let _changing = self.changing.lock().await;
        let old = self.in_force.borrow().clone();
        let new = self.interpret(Accepted {
            source,
            rollback: None,
        })?;
        self.check(&old.settings, &new.settings)?;
        Ok(Reloaded {
            rollback_cancelled: old.accepted.rollback.is_some(),
            ..self.compare(&old, &new)
        })
    }

    pub fn listing(&self) -> Listing {
        (self.language.listing)(&self.in_force.borrow().accepted.source)
    }

    pub async fn confirm(&self) -> Result<(), Refusal> {
        let _changing = self.changing.lock().await;
        let mut in_force = self.in_force.borrow().clone();
        if in_force.accepted.rollback.take().is_none() {
            return Err(Refusal::failed(
                "no reload waits to be confirmed; if one did, its time ran out and it was rolled back",
            ));
        }
        save(&in_force)?;
        self.in_force.send_replace(in_force);
        info!("the configuration is confirmed");
        Ok(())
    }

    pub async fn reload_file(self: Rc<Self>) {
        let path = self.in_force.borrow().accepted.source.path.clone();
        let outcome = match (self.language.load)(&path) {
            Ok(source) => self.reload(source, None).await,
            Err(cause) => Err(Refusal::InvalidConfiguration(cause.to_string())),
        };
        if let Err(cause) = outcome {
            log_refused_reload(&cause.to_string());
        }
    }

    pub async fn roll_back_when_due(self: Rc<Self>) {
        let mut in_force = self.in_force.subscribe();
        loop {
            let left = in_force
                .borrow_and_update()
                .accepted
                .rollback
                .as_ref()
                .map(Rollback::time_left);
            tokio::select! {
                _ = in_force.changed() => {}
                () = sleep(left.unwrap_or_default()), if left.is_some() => {
                    if let Err(cause) = self.roll_back().await {
                        error!("cannot roll back yet: {cause}");
                        sleep(ROLLBACK_RETRY).await;
                    }
                }
            }
        }
    }

    async fn roll_back(&self) -> Result<(), Refusal> {
        let _changing = self.changing.lock().await;
        let rollback = self.in_force.borrow().accepted.rollback.clone();
        let Some(Rollback { to: source, .. }) =
            rollback.filter(|rollback| rollback.time_left().is_zero())
        else {
            return Ok(());
        };
        warn!(
            "the reload was not confirmed in time: rolling back, although the file keeps the change"
        );
        let confirmed = self.interpret(Accepted {
            source,
            rollback: None,
        })?;
        // That must not keep the operator locked out. A successor finds the rollback overdue.
        if let Err(cause) = save(&confirmed) {
            warn!("{cause}");
        }
        self.apply(confirmed).await.map(drop)
    }

    fn interpret(&self, accepted: Accepted) -> Result<InForce, Refusal> {
        let settings =
            (self.language.interpret)(&accepted.source).map_err(Refusal::InvalidConfiguration)?;
        Ok(InForce {
            accepted,
            settings: Arc::new(settings),
        })
    }

    fn check(&self, old: &Settings, new: &Settings) -> Result<(), Refusal> {
        if (&new.run_dir, &new.kernel.fast_path.pin_dir)
            != (&old.run_dir, &old.kernel.fast_path.pin_dir)
        {
            return Err(Refusal::failed(
                "`run_dir` and `pin_dir` can change only while ripwire is stopped",
            ));
        }
        if new.user != old.user {
            return Err(Refusal::failed(
                "`user` can change only while ripwire is stopped",
            ));
        }
        // One that the router already has may come and go.
        let added = (new.required_interfaces.iter())
            .filter(|name| !old.kernel.fast_path.interfaces.contains(name));
        let present = self.kernel.interfaces();
        let present: Vec<_> = present
            .borrow()
            .iter()
            .map(|known| known.link.name.clone())
            .collect();
        missing_interfaces(added, &present).map_or(Ok(()), |message| Err(Refusal::Failed(message)))
    }

    async fn apply(&self, new: InForce) -> Result<Reloaded, Refusal> {
        let old = self.in_force.borrow().clone();
        // Only the dataplane can still refuse.
        if new.settings.dataplane != old.settings.dataplane
            && let Err(cause) = self.configure_dataplane(&new.settings).await
        {
            save(&old)?;
            let _ = self.configure_dataplane(&old.settings).await;
            return Err(cause);
        }
        self.kernel.reconfigure(new.settings.kernel.clone()).await?;
        self.speaker
            .reconfigure(new.settings.speaker.clone())
            .await?;

        let report = self.compare(&old, &new);
        new.settings.log_warnings();
        self.in_force.send_replace(new);
        log(&report);
        Ok(report)
    }

    fn compare(&self, old: &InForce, new: &InForce) -> Reloaded {
        let regrouped = new.settings.group != old.settings.group;
        Reloaded {
            changes: (self.language.difference)(&old.accepted.source, &new.accepted.source),
            need_restart: Vec::from_iter(regrouped.then(|| "control.group".to_owned())),
            rollback_cancelled: false,
            rollback_in_ms: new.rollback_in_ms(),
        }
    }

    async fn configure_dataplane(&self, settings: &Settings) -> Result<(), Refusal> {
        if settings.run_dir.holder(Role::Dataplane).is_none() {
            return Ok(());
        }
        let settings = settings.dataplane.clone();
        self.ask_dataplane(ATTACH_PATIENCE, move |client| client.configure(settings))
            .await
    }
}

fn save(in_force: &InForce) -> Result<(), Refusal> {
    in_force
        .accepted
        .save(&in_force.settings.run_dir)
        .map_err(Refusal::failed)
}

fn log(report: &Reloaded) {
    if report.changes.is_empty() {
        info!("reloaded: no changes");
    }
    for change in &report.changes {
        info!("reloaded: {change}");
    }
    for key in &report.need_restart {
        warn!("`{key}` takes effect at the next `ripwire restart`");
    }
}

pub fn log_refused_reload(causes: &str) {
    for cause in causes.lines() {
        error!("not reloaded: {cause}");
    }
}

/// Says which of the `required` interfaces are not among those `present`, if any.
pub fn missing_interfaces<'a>(
    required: impl IntoIterator<Item = &'a String>,
    present: &[String],
) -> Option<String> {
    const MOST_NAMED: usize = 16;
    let missing: Vec<_> = (required.into_iter())
        .filter(|name| !present.contains(name))
        .map(String::as_str)
        .collect();
    let others = if present.len() > MOST_NAMED {
        ", ..."
    } else {
        ""
    };
    (!missing.is_empty()).then(|| {
        format!(
            "there is no interface {} (this machine has {}{others}); correct the name, or set `optional = true` if it appears later",
            missing.join(" or "),
            present[..present.len().min(MOST_NAMED)].join(", "),
        )
    })
}
