//! The system call that makes a tun or tap device.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// Makes an open `/dev/net/tun` the far side of a new link of the `kind` `IFF_TUN` or `IFF_TAP`.
pub fn attach(device: impl AsFd, name: &str, kind: libc::c_int) -> io::Result<()> {
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: (kind | libc::IFF_NO_PI) as libc::c_short,
        },
    };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: `TUNSETIFF` reads and writes one `ifreq`.
    let result = unsafe {
        libc::ioctl(
            device.as_fd().as_raw_fd(),
            libc::TUNSETIFF,
            &raw mut request,
        )
    };
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
