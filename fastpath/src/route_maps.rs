//! Keeps one family's routes in a map that bpftool shows by prefix.
//!
//! No packet reads that map, so it is written in small steps whenever the snapshot is up to date.

use std::collections::BTreeSet;
use std::path::Path;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData, MapError};
use forward::layout::ListedRoute;
use ipnet::IpNet;

use crate::RouteMaps;
use linux::Family;

/// The most prefixes that [`RouteMaps::Auto`] lists. Each takes about 140 bytes of the kernel's memory.
const MOST_LISTED: usize = 20_000;
/// A table that has been too large is listed again at this size, so that one near the limit is not written over and over.
const LISTED_AGAIN: usize = 15_000;
/// About a millisecond of system calls.
const WRITES_PER_STEP: usize = 512;
/// With more changes waiting, starting afresh is as quick and takes no memory.
const MOST_PENDING: usize = 100_000;

type Value = [u8; size_of::<ListedRoute>()];

enum Trie {
    V4(LpmTrie<MapData, [u8; 4], Value>),
    V6(LpmTrie<MapData, [u8; 16], Value>),
}

enum Phase {
    Clearing,
    /// Writing the prefixes after this one.
    Filling(Option<IpNet>),
    Following,
}

pub struct RouteMap {
    trie: Trie,
    family: Family,
    setting: RouteMaps,
    is_large: bool,
    enabled: bool,
    phase: Phase,
    pending: BTreeSet<IpNet>,
}

impl RouteMap {
    pub fn open(pin_dir: &Path, family: Family, setting: RouteMaps) -> Result<Self, MapError> {
        let pin_dir = linux::held::reach(pin_dir);
        let open = |name| MapData::from_pin(pin_dir.join(name)).map(Map::LpmTrie);
        let trie = match family {
            Family::V4 => Trie::V4(open("rw_routes_v4")?.try_into()?),
            Family::V6 => Trie::V6(open("rw_routes_v6")?.try_into()?),
        };
        Ok(Self {
            trie,
            family,
            setting,
            is_large: false,
            enabled: setting != RouteMaps::Never,
            phase: Phase::Clearing,
            pending: BTreeSet::new(),
        })
    }

    pub fn is_busy(&self) -> bool {
        !matches!(self.phase, Phase::Following) || !self.pending.is_empty()
    }

    pub fn configure(&mut self, setting: RouteMaps) {
        self.setting = setting;
        self.switch();
    }

    /// Follows the size of the table.
    pub fn fit(&mut self, prefixes: usize) {
        let limit = if self.is_large {
            LISTED_AGAIN
        } else {
            MOST_LISTED
        };
        self.is_large = prefixes > limit;
        self.switch();
    }

    pub fn why_off(&self) -> Option<String> {
        (!self.enabled).then(|| match self.setting {
            RouteMaps::Never => "`route_maps` is false".to_owned(),
            _ => format!(
                "the table has grown past {MOST_LISTED} prefixes; \
                 it is listed again at {LISTED_AGAIN}, or with `route_maps = true`"
            ),
        })
    }

    fn switch(&mut self) {
        let enabled = match self.setting {
            RouteMaps::Always => true,
            RouteMaps::Never => false,
            RouteMaps::Auto => !self.is_large,
        };
        if std::mem::replace(&mut self.enabled, enabled) == enabled {
            return;
        }
        self.start_afresh();
        let family = self.family.name();
        match self.why_off() {
            Some(cause) => tracing::info!(family, "bpftool no longer shows the routes: {cause}"),
            None => tracing::info!(family, "bpftool shows the routes again"),
        }
    }

    pub fn note(&mut self, prefixes: Vec<IpNet>) {
        if self.pending.len() + prefixes.len() > MOST_PENDING && self.enabled {
            self.start_afresh();
        } else if self.enabled {
            self.pending.extend(prefixes);
        }
    }

    /// Has every entry written again.
    pub fn note_all(&mut self) {
        if self.enabled && !matches!(self.phase, Phase::Clearing) {
            self.phase = Phase::Filling(None);
        }
    }

    /// `following` lists some of the prefixes after a given one, and none at the end.
    pub fn step(
        &mut self,
        following: impl FnOnce(Option<IpNet>, usize) -> Vec<IpNet>,
        describe: impl Fn(IpNet) -> Option<ListedRoute>,
    ) -> Result<(), MapError> {
        let mut prefixes = Vec::new();
        match self.phase {
            Phase::Clearing => {
                let cleared = match &mut self.trie {
                    Trie::V4(trie) => clear_some(trie)?,
                    Trie::V6(trie) => clear_some(trie)?,
                };
                if cleared {
                    self.phase = if self.enabled {
                        Phase::Filling(None)
                    } else {
                        Phase::Following
                    };
                    self.pending.clear();
                }
                return Ok(());
            }
            Phase::Filling(after) => {
                prefixes = following(after, WRITES_PER_STEP);
                self.phase = prefixes
                    .last()
                    .map_or(Phase::Following, |&last| Phase::Filling(Some(last)));
            }
            Phase::Following => {}
        }
        prefixes.extend(std::iter::from_fn(|| self.pending.pop_first()).take(WRITES_PER_STEP));
        prefixes.into_iter().try_for_each(|prefix| {
            let (length, route) = (prefix.prefix_len().into(), describe(prefix));
            match (&mut self.trie, prefix) {
                (Trie::V4(trie), IpNet::V4(net)) => {
                    write(trie, &Key::new(length, net.addr().octets()), route)
                }
                (Trie::V6(trie), IpNet::V6(net)) => {
                    write(trie, &Key::new(length, net.addr().octets()), route)
                }
                _ => Ok(()),
            }
        })
    }

    pub fn start_afresh(&mut self) {
        self.phase = Phase::Clearing;
        self.pending.clear();
    }
}

/// Returns whether the map is empty now.
fn clear_some<K: aya::Pod>(trie: &mut LpmTrie<MapData, K, Value>) -> Result<bool, MapError> {
    let keys: Vec<_> = trie
        .keys()
        .take(WRITES_PER_STEP)
        .collect::<Result<_, _>>()?;
    keys.iter().try_for_each(|key| trie.remove(key))?;
    Ok(keys.len() < WRITES_PER_STEP)
}

fn write<K: aya::Pod>(
    trie: &mut LpmTrie<MapData, K, Value>,
    key: &Key<K>,
    route: Option<ListedRoute>,
) -> Result<(), MapError> {
    match route {
        Some(route) => trie.insert(key, bytemuck::cast::<_, Value>(route), 0),
        None => match trie.remove(key) {
            Err(MapError::SyscallError(error))
                if error.io_error.kind() == std::io::ErrorKind::NotFound =>
            {
                Ok(())
            }
            outcome => outcome,
        },
    }
}
