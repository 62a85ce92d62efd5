//! Making, publishing and mapping snapshots.
//!
//! The XDP program finds a snapshot in `rw_snapshots`. Processes find it by its pin, since opening a map by the id
//! that an array of maps gives out takes CAP_SYS_ADMIN.

use std::io;
use std::net::IpAddr;

use aya::maps::{ArrayOfMaps, MapData, MapType};
use bytemuck::Zeroable;
use forward::Ip;
use forward::layout::{COPY, Header, Hop, NO_COPY, PAGE, SNAPSHOT_MAP_FLAGS, Snapshot, State};

use super::directory::{DirectoryContents, LaidOut};
use super::{Maps, id_of, typed};
use crate::error::{Doing, Error, errno_from_aya};
use crate::pins;
use crate::sys::{ReadOnly, wrong_shape};

/// By [`Ip::SNAPSHOT_SLOT`].
const NAMES: [&str; 2] = ["rw_snapshot_v4", "rw_snapshot_v6"];

/// All that one family's snapshot holds.
#[derive(Clone, Copy, Debug)]
pub struct SnapshotContents<'a> {
    pub generation: u64,
    pub own_addresses: &'a [IpAddr],
    /// Whether a whole prefix is local, as after `ip route add local`.
    pub has_local_ranges: bool,
    /// By the trie's leaves, so the first is for no route. Multipath members may stand beyond index 65,535.
    pub hops: &'a [Hop],
    pub trie: &'a [u8],
    pub directory: Option<DirectoryContents<'a>>,
    pub classifier: Option<ClassifierContents<'a>>,
}

/// The firewall's stateless rules, compiled.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassifierContents<'a> {
    /// The firewall's, under which they hold.
    pub generation: u64,
    pub root: u32,
    pub nodes: &'a [u8],
}

/// A snapshot that is filled and frozen, but not in use yet.
#[derive(Debug)]
pub struct Staged {
    map: MapData,
    slot: u32,
    bytes: usize,
}

impl Staged {
    pub fn new<V: Ip>(contents: SnapshotContents<'_>) -> Result<Self, Error> {
        let hops: &[u8] = bytemuck::must_cast_slice(contents.hops);
        let trie_offset = (Hop::TABLE_OFFSET + hops.len()).next_multiple_of(64);
        let classifier = contents.classifier.unwrap_or_default();
        let trie_end = trie_offset + contents.trie.len();
        let policy = (contents.directory).map(|it| LaidOut::new(it, trie_offset, trie_end));
        let classifier_offset =
            (policy.as_ref().map_or(trie_end, |it| it.end)).next_multiple_of(64);
        let mut header = Header::zeroed();
        header.directory = policy.as_ref().map_or(header.directory, |it| it.directory);
        header.classifier_generation = classifier.generation;
        header.classifier_offset = classifier_offset as u32;
        header.classifier_root = classifier.root;
        header.generation = contents.generation;
        header.length = (classifier_offset + classifier.nodes.len()) as u64;
        header.trie_offset = trie_offset as u32;
        header.looks_up_every_source = contents.has_local_ranges.into();
        let is_multipath = |hop: &Hop| hop.kind == forward::layout::HopKind::MULTIPATH;
        header.has_multipath = contents.hops.iter().any(is_multipath).into();
        contents
            .own_addresses
            .iter()
            .for_each(|&address| header.add_own_address(address.into()));

        let mut parts = vec![
            (0, bytemuck::bytes_of(&header)),
            (Hop::TABLE_OFFSET, hops),
            (trie_offset, contents.trie),
            (classifier_offset, classifier.nodes),
        ];
        parts.extend(policy.iter().flat_map(LaidOut::parts));
        let map = frozen_map(NAMES[V::SNAPSHOT_SLOT as usize], &parts).doing("make a snapshot")?;
        Ok(Self {
            map,
            slot: V::SNAPSHOT_SLOT,
            bytes: header.length as usize,
        })
    }

    /// What it holds. The kernel takes whole pages of [`PAGE`] bytes for that.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// As a worker would see it.
    pub fn map(&self) -> Result<MappedSnapshot, Error> {
        MappedSnapshot::new(&self.map).doing("map a snapshot")
    }
}

fn frozen_map(name: &str, parts: &[(usize, &[u8])]) -> io::Result<MapData> {
    let length = parts
        .iter()
        .map(|(offset, bytes)| offset + bytes.len())
        .max()
        .unwrap_or(0);
    // Readers address a snapshot with 32 bits.
    let length =
        u32::try_from(length).map_err(|_| io::Error::other("it would be larger than 4 GiB"))?;
    let definition = aya_obj::Map::new_from_params(
        MapType::Array as u32,
        size_of::<u32>() as u32,
        PAGE as u32,
        length.div_ceil(PAGE as u32).max(1),
        SNAPSHOT_MAP_FLAGS,
    );
    // `Array::create` would not name it, and bpftool shows the name.
    let map = MapData::create(definition, name, None).map_err(errno_from_aya)?;
    ReadOnly::fill(&map, parts)?;
    Ok(map)
}

impl Maps {
    /// The swap takes effect at once, but the call then waits several milliseconds for the kernel's RCU.
    pub fn publish(&self, staged: &Staged) -> Result<(), Error> {
        let name = NAMES[staged.slot as usize];
        let draft = self.pins.map(&format!("{name}_next"));
        pins::remove(&draft)?;
        staged
            .map
            .pin(&draft)
            .map_err(errno_from_aya)
            .doing("pin a snapshot")?;
        std::fs::rename(&draft, self.pins.map(name)).doing("pin a snapshot")?;
        self.publish_copy(staged).doing("copy a snapshot")?;
        typed::<ArrayOfMaps<_, MapData>>(&self.snapshots)
            .and_then(|mut live| {
                live.set(staged.slot, &staged.map, 0)
                    .map_err(errno_from_aya)
            })
            .doing("swap a snapshot in")
    }

    /// Comes before the swap, whose wait then covers the readers of the last copy too.
    fn publish_copy(&self, staged: &Staged) -> io::Result<()> {
        let word = State::COPIES[staged.slot as usize];
        let first = u64::from(2 * staged.slot);
        let next = first + u64::from(self.state().get(word) == first);
        let copied = (staged.bytes <= COPY).then(|| {
            ReadOnly::copy(
                &staged.map,
                staged.bytes,
                &self.copies,
                next as usize * COPY,
            )
        });
        let is_copied = matches!(copied, Some(Ok(())));
        (self.state()).set(word, if is_copied { next } else { NO_COPY });
        copied.unwrap_or(Ok(()))
    }

    /// The snapshot last published, if any.
    pub fn snapshot<V: Ip>(&self) -> Result<Option<MappedSnapshot>, Error> {
        self.open_snapshot::<V>()?
            .as_ref()
            .map(MappedSnapshot::new)
            .transpose()
            .doing("map a snapshot")
    }

    /// Tells cheaply whether a [`MappedSnapshot`] is still the last.
    pub(crate) fn snapshot_id<V: Ip>(&self) -> Result<Option<u32>, Error> {
        self.open_snapshot::<V>()?
            .as_ref()
            .map(id_of)
            .transpose()
            .doing("identify a snapshot")
    }

    fn open_snapshot<V: Ip>(&self) -> Result<Option<MapData>, Error> {
        match super::open_map(&self.pins, NAMES[V::SNAPSHOT_SLOT as usize]) {
            Err(Error::MapsNotReady(_)) => Ok(None),
            opened => opened.map(Some),
        }
    }
}

/// A snapshot in this process's memory, read-only.
#[derive(Debug)]
pub struct MappedSnapshot {
    id: u32,
    bytes: ReadOnly,
}

impl MappedSnapshot {
    fn new(map: &MapData) -> io::Result<Self> {
        let info = map.info().map_err(errno_from_aya)?;
        if info.value_size() as usize != PAGE {
            return Err(wrong_shape());
        }
        // All that is mapped becomes resident, and a small snapshot leaves most of its page empty.
        let header = ReadOnly::part(map, 0..size_of::<Header>())?;
        let length = bytemuck::from_bytes::<Header>(&header).length as usize;
        Ok(Self {
            id: info.id(),
            bytes: ReadOnly::part(map, 0..length.max(size_of::<Header>()))?,
        })
    }

    pub(crate) fn id(&self) -> u32 {
        self.id
    }

    #[inline(always)]
    pub fn view(&self) -> Snapshot<'_, [u8]> {
        // The header is always mapped, and aligned.
        Snapshot {
            header: bytemuck::from_bytes(&self.bytes[..size_of::<Header>()]),
            memory: &self.bytes,
        }
    }

    #[inline(always)]
    pub fn trie(&self) -> &[u8] {
        self.bytes
            .get(self.view().header.trie_offset as usize..)
            .unwrap_or_default()
    }
}
