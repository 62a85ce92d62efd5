//! Hands each published snapshot, and the flow table, to the workers.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use forward::{Ip, Ipv4, Ipv6};
use rustix::fs::inotify;
use tracing::warn;

use crate::error::{Doing, Error};
use crate::{MappedFlows, MappedSnapshot, Maps, threads};

#[derive(Debug, Default)]
pub struct Snapshots {
    pub ipv4: Option<Arc<MappedSnapshot>>,
    pub ipv6: Option<Arc<MappedSnapshot>>,
    pub flows: Option<Arc<MappedFlows>>,
}

/// Follows the snapshots' pins. The control process renames each into place, so the two need no channel of their own.
pub struct SnapshotWatcher {
    renames: OwnedFd,
    maps: Arc<Maps>,
    live: Arc<ArcSwap<Snapshots>>,
}

impl SnapshotWatcher {
    /// Returns the present snapshots, and keeps them current from a thread of its own.
    pub fn start(maps: Arc<Maps>) -> Result<Arc<ArcSwap<Snapshots>>, Error> {
        let renames = inotify::init(inotify::CreateFlags::CLOEXEC).doing("watch for snapshots")?;
        inotify::add_watch(
            &renames,
            maps.pins().folder(),
            inotify::WatchFlags::MOVED_TO | inotify::WatchFlags::DELETE,
        )
        .doing("watch for snapshots")?;
        let live = Arc::<ArcSwap<Snapshots>>::default();
        let watcher = Self {
            renames,
            maps,
            live: live.clone(),
        };
        watcher.refresh();
        threads::spawn("rw-snapshots", move || {
            loop {
                let _which_does_not_matter = rustix::io::read(&watcher.renames, &mut [0; 4096]);
                watcher.refresh();
            }
        })?;
        Ok(live)
    }

    fn refresh(&self) {
        let old = self.live.load_full();
        let new = Snapshots {
            ipv4: self.latest::<Ipv4>(&old.ipv4),
            ipv6: self.latest::<Ipv6>(&old.ipv6),
            flows: (self.maps.flows(old.flows.as_ref()))
                .inspect_err(|error| warn!("the workers hand all connections to Linux: {error}"))
                .unwrap_or_default(),
        };
        self.live.store(Arc::new(new));
        // Unmapping takes long, so this thread should be the last to let go. A worker needs one batch to move on.
        for _ in 0..10 {
            if Arc::strong_count(&old) > 1 {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// A snapshot that cannot be mapped leaves none, since the one before it is no longer true.
    fn latest<V: Ip>(&self, known: &Option<Arc<MappedSnapshot>>) -> Option<Arc<MappedSnapshot>> {
        if self
            .maps
            .snapshot_id::<V>()
            .is_ok_and(|id| id == known.as_ref().map(|known| known.id()))
        {
            return known.clone();
        }
        self.maps
            .snapshot::<V>()
            .inspect_err(|error| warn!("the workers hand all to Linux: {error}"))
            .ok()?
            .map(Arc::new)
    }
}
