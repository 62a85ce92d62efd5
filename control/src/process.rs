//! The control process as a whole: its parts wired together, and how it ends.

use std::os::unix::net::UnixListener;
use std::rc::Rc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{LocalSet, spawn_local};
use tracing::info;

use crate::configuration::{Accepted, Language};
use crate::instance::Instance;
pub use crate::instance::{Error, link_state, log_refused_reload, missing_interfaces};
use crate::{kernel, metrics, server, sflow, speaker};

/// How long packets that are already on their way keep their routes after the withdrawal.
const LINGER: Duration = Duration::from_millis(500);

/// Runs until a signal ends it. SIGTERM and SIGINT withdraw the routes; SIGUSR1 leaves them to a
/// successor. `socket` comes from [`server::listen`].
pub fn run(accepted: Accepted, language: Language, socket: UnixListener) -> Result<(), Error> {
    linux::heap::return_large_blocks();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = LocalSet::new().block_on(&runtime, serve(accepted, language, socket));
    // A question to a dataplane that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(accepted: Accepted, language: Language, socket: UnixListener) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut suspend = signal(SignalKind::user_defined1())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let instance = Rc::new(Instance::start(accepted, language)?);
    spawn_local(server::serve(socket.try_into()?, Rc::clone(&instance)));
    spawn_local(metrics::serve(Rc::clone(&instance)));
    spawn_local(sflow::serve(Rc::clone(&instance)));
    spawn_local(Rc::clone(&instance).prune_baselines());
    spawn_local(Rc::clone(&instance).roll_back_when_due());

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => drop(spawn_local(Rc::clone(&instance).reload_file())),
            _ = suspend.recv() => {
                info!("leaving the routes to a successor");
                return Ok(instance.speaker.suspend().await?);
            }
            () = instance.speaker.stopped() => return Err(speaker::Error::Stopped.into()),
            () = instance.kernel.stopped() => return Err(kernel::Error::Stopped.into()),
        }
    }
    info!("withdrawing the routes");
    instance.speaker.stop().await?;
    tokio::time::sleep(LINGER).await;
    Ok(instance.kernel.remove_all().await?)
}
