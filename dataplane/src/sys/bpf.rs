//! `bpf(2)` commands, on plain descriptors. The numbers and layouts are those of `linux/bpf.h`.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytemuck::{Pod, Zeroable};

const MAP_CREATE: u32 = 0;
const MAP_LOOKUP_ELEM: u32 = 1;
const MAP_UPDATE_ELEM: u32 = 2;
const OBJ_PIN: u32 = 6;
const OBJ_GET: u32 = 7;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const MAP_FREEZE: u32 = 22;
const LINK_DETACH: u32 = 34;

const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_PERCPU_ARRAY: u32 = 6;

#[repr(C)]
struct CreateAttributes {
    map_type: u32,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
    flags: u32,
    inner_map_and_node: [u32; 2],
    name: forward::layout::Text<16>,
}

#[repr(C)]
struct ElementAttributes {
    map: u64,
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
struct PathAttributes {
    path: u64,
    object: u32,
    flags: u32,
}

#[repr(C)]
struct InfoAttributes {
    object: u32,
    length: u32,
    info: u64,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct MapInfo {
    map_type: u32,
    id: u32,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
}

/// # Safety
/// `attributes` must be the command's own, with every pointer in it valid for what the kernel does there.
unsafe fn bpf<A>(command: u32, attributes: &mut A) -> io::Result<i32> {
    // SAFETY: the caller's.
    let result = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            std::ptr::from_mut(attributes),
            size_of::<A>(),
        )
    };
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result as i32)
    }
}

fn number(object: impl AsFd) -> u32 {
    object.as_fd().as_raw_fd() as u32
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = c_path(path)?;
    // SAFETY: `path` outlives the call, which returns a new descriptor.
    unsafe {
        Ok(OwnedFd::from_raw_fd(bpf(
            OBJ_GET,
            &mut PathAttributes {
                path: path.as_ptr() as u64,
                object: 0,
                flags: 0,
            },
        )?))
    }
}

/// The first bytes of an object's `bpf_*_info`. `I` must end before any pointer field.
fn info<I: Pod>(object: &OwnedFd) -> io::Result<I> {
    let mut info = I::zeroed();
    let mut attributes = InfoAttributes {
        object: number(object),
        length: size_of::<I>() as u32,
        info: (&raw mut info) as u64,
    };
    // SAFETY: the kernel writes at most `length` bytes to `info`.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut attributes) }?;
    Ok(info)
}

/// A map whose keys are 32-bit indices.
#[derive(Debug)]
pub struct Map {
    descriptor: OwnedFd,
    info: MapInfo,
}

impl Map {
    pub fn create_array(
        name: &str,
        value_size: u32,
        max_entries: u32,
        flags: u32,
    ) -> io::Result<Self> {
        let name = forward::layout::text(name);
        let mut attributes = CreateAttributes {
            map_type: MAP_TYPE_ARRAY,
            key_size: 4,
            value_size,
            max_entries,
            flags,
            inner_map_and_node: [0; 2],
            name,
        };
        // SAFETY: there is no pointer, and the call returns a new descriptor.
        Self::new(unsafe { OwnedFd::from_raw_fd(bpf(MAP_CREATE, &mut attributes)?) })
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Self::new(open_pin(path)?)
    }

    fn new(descriptor: OwnedFd) -> io::Result<Self> {
        let info: MapInfo = info(&descriptor)?;
        if info.key_size != 4 {
            Err(wrong_shape())
        } else {
            Ok(Self { descriptor, info })
        }
    }

    pub fn id(&self) -> u32 {
        self.info.id
    }

    pub fn value_size(&self) -> usize {
        self.info.value_size as usize
    }

    pub fn entries(&self) -> usize {
        self.info.max_entries as usize
    }

    pub fn pin(&self, path: &Path) -> io::Result<()> {
        let path = c_path(path)?;
        // SAFETY: `path` outlives the call.
        unsafe {
            bpf(
                OBJ_PIN,
                &mut PathAttributes {
                    path: path.as_ptr() as u64,
                    object: number(self),
                    flags: 0,
                },
            )
        }
        .map(drop)
    }

    /// Fails while a writable mapping exists. Afterwards no process can change the map.
    pub fn freeze(&self) -> io::Result<()> {
        // SAFETY: there is no pointer.
        unsafe { bpf(MAP_FREEZE, &mut number(self)) }.map(drop)
    }

    /// Puts a map or a socket into a map of those.
    pub fn set_descriptor(&self, index: u32, object: impl AsFd) -> io::Result<()> {
        self.element(MAP_UPDATE_ELEM, index, &mut [number(object)])
    }

    /// An element as a run of `T`. In a per-CPU map that is every possible CPU's value in turn.
    pub fn get<T: Pod>(&self, index: u32) -> io::Result<Vec<T>> {
        let mut values = vec![T::zeroed(); self.transfer_size()? / size_of::<T>()];
        self.element(MAP_LOOKUP_ELEM, index, &mut values)?;
        Ok(values)
    }

    pub fn clear(&self, index: u32) -> io::Result<()> {
        self.element(
            MAP_UPDATE_ELEM,
            index,
            &mut vec![0u8; self.transfer_size()?],
        )
    }

    /// How many bytes the kernel reads or writes for one element.
    fn transfer_size(&self) -> io::Result<usize> {
        Ok(match self.info.map_type {
            MAP_TYPE_PERCPU_ARRAY => {
                self.value_size().next_multiple_of(8)
                    * aya::util::nr_cpus().map_err(|(_, cause)| cause)?
            }
            _ => self.value_size(),
        })
    }

    fn element<T: Pod>(&self, command: u32, index: u32, values: &mut [T]) -> io::Result<()> {
        if size_of_val(values) != self.transfer_size()? {
            return Err(wrong_shape());
        }
        let mut attributes = ElementAttributes {
            map: number(self).into(),
            key: (&raw const index) as u64,
            value: values.as_mut_ptr() as u64,
            flags: 0,
        };
        // SAFETY: the key and the values have the sizes that this map transfers.
        unsafe { bpf(command, &mut attributes) }.map(drop)
    }
}

impl AsFd for Map {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

pub fn wrong_shape() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the map does not have the expected shape",
    )
}

/// A pinned attachment of a program.
#[derive(Debug)]
pub struct Link(OwnedFd);

impl Link {
    pub fn open(path: &Path) -> io::Result<Self> {
        open_pin(path).map(Self)
    }

    pub fn program_id(&self) -> io::Result<u32> {
        info(&self.0).map(|[_link_type, _id, program_id]: [u32; 3]| program_id)
    }

    /// Takes effect at once, whereas removing the pin lets go only after an RCU wait.
    pub fn detach(&self) -> io::Result<()> {
        // SAFETY: there is no pointer.
        unsafe { bpf(LINK_DETACH, &mut number(&self.0)) }.map(drop)
    }
}
