//! The `bpf(2)` commands that aya does not offer.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya::maps::MapData;
use aya_obj::generated::{bpf_attr, bpf_cmd};

/// Fails while a writable mapping exists. Afterwards no process can change the map.
///
/// aya freezes only an object's own `.rodata`.
pub fn freeze(map: &MapData) -> io::Result<()> {
    let mut attributes = no_attributes();
    attributes.__bindgen_anon_2.map_fd = map.fd().as_fd().as_raw_fd() as u32;
    // SAFETY: there is no pointer.
    unsafe { bpf(bpf_cmd::BPF_MAP_FREEZE, &mut attributes) }.map(drop)
}

/// Empties a place in an array of maps, which may be empty already.
pub fn delete_element(map: &MapData, index: u32) -> io::Result<()> {
    let mut attributes = no_attributes();
    attributes.__bindgen_anon_2.map_fd = map.fd().as_fd().as_raw_fd() as u32;
    attributes.__bindgen_anon_2.key = (&raw const index) as u64;
    // SAFETY: the key outlives the call, and has the size of any array's.
    match unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_ELEM, &mut attributes) } {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        deleted => deleted.map(drop),
    }
}

/// Detaches the link that is pinned here, at once.
///
/// aya only closes a link, which takes effect an RCU grace period after its pin has gone. It also keeps a link's
/// descriptor to itself, so the pin is opened here too.
pub fn detach_link(pin: &Path) -> io::Result<()> {
    let pin = CString::new(pin.as_os_str().as_bytes())?;
    let mut attributes = no_attributes();
    attributes.__bindgen_anon_4.pathname = pin.as_ptr() as u64;
    // SAFETY: `pin` outlives the call, which returns a new descriptor.
    let link = unsafe { OwnedFd::from_raw_fd(bpf(bpf_cmd::BPF_OBJ_GET, &mut attributes)?) };

    let mut attributes = no_attributes();
    attributes.link_detach.link_fd = link.as_raw_fd() as u32;
    // SAFETY: there is no pointer.
    unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut attributes) }.map(drop)
}

/// The kernel insists on zeros in all that a command does not use.
fn no_attributes() -> bpf_attr {
    // SAFETY: the union holds only integers.
    unsafe { std::mem::zeroed() }
}

/// # Safety
/// Every pointer in `attributes` must be valid for what the command does there.
unsafe fn bpf(command: bpf_cmd, attributes: &mut bpf_attr) -> io::Result<i32> {
    let (attributes, size) = (std::ptr::from_mut(attributes), size_of::<bpf_attr>());
    // SAFETY: the caller's.
    match unsafe { libc::syscall(libc::SYS_bpf, command as u32, attributes, size) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}
